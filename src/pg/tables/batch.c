#include "batch.h"

#include "access/xact.h"
#include "miscadmin.h"
#include "rewrite/rewriteDefine.h"
#include "utils/datum.h"
#include "utils/memutils.h"
#include "utils/snapmgr.h"
#include "utils/timestamp.h"

#include "base/array.h"
#include "turn.h"
#include "write.h"

/* These keep a batch's memory flat, and its transaction short where few rows need work. */
#define MAX_BATCH_BYTES ((size_t) 8 << 20)
#define MAX_ROWS_SCANNED 50000
#define MAX_BATCH_ROWS 8192

typedef struct batch
{
	const encrypted_table *table;
	const rewriter *how;
	bool *writable; /* for each column */
	MemoryContext scratch;
	new_row *rows;
	int n_rows;
	size_t bytes;
	/* Where each value to replace lies, and the arrays to put together afterwards. */
	List *values;
	List *arrays;
} batch;

typedef struct pending_array
{
	unpacked_array elements;
	Datum *cell;
} pending_array;

static bool
has_update_rule(Relation relation)
{
	for (int i = 0; relation->rd_rules != NULL && i < relation->rd_rules->numLocks; i++)
		if (relation->rd_rules->rules[i]->event == CMD_UPDATE &&
			relation->rd_rules->rules[i]->enabled != RULE_DISABLED)
			return true;
	return false;
}

const char *
rewrite_obstacle(const encrypted_table *table, const encrypted_column *column)
{
	if (table_kind(table) == RELKIND_MATVIEW)
		return "It is in a materialized view: refresh that once its sources are rotated.";
	if (table_kind(table) == RELKIND_FOREIGN_TABLE)
		return "It is in a foreign table: rotate it on the server that stores it.";
	if (!caller_owns(RelationGetRelid(table->relation)))
		return psprintf("It needs the rights of the table's owner: rotate it as role \"%s\".",
						GetUserNameFromId(table->owner, false));
	if (column->shape == SHAPE_NESTED)
		return "Its ciphertexts lie inside a composite or range: UPDATE those fields with "
			   "ue_update().";
	if (column->generated)
		return "It is a generated column: rotate what it is generated from.";
	if (has_update_rule(table->relation))
		return "The table has a rule on UPDATE: disable that meanwhile, or UPDATE with "
			   "ue_update().";
	return scan_obstacle(table);
}

bool
table_is_rewritable(const encrypted_table *table)
{
	for (int i = 0; i < table->n_columns; i++)
		if (rewrite_obstacle(table, &table->columns[i]) == NULL)
			return true;
	return false;
}

typedef struct wanted_count
{
	const rewriter *how;
	int64 count;
} wanted_count;

static void
count_if_wanted(Datum ciphertext, void *argument)
{
	wanted_count *wanted = argument;

	wanted->count += wanted->how->wants(ciphertext, wanted->how->argument);
}

static int64
count_wanted(const batch *b, TupleTableSlot *row)
{
	MemoryContext caller = MemoryContextSwitchTo(b->scratch);
	wanted_count wanted = {b->how, 0};

	for (int i = 0; i < b->table->n_columns; i++)
	{
		const encrypted_column *column = &b->table->columns[i];
		bool is_null;
		Datum cell = slot_getattr(row, column->number, &is_null);

		if (b->writable[i] && !is_null)
			visit_values(cell, column->type, b->table->ciphertext_type, count_if_wanted, &wanted);
	}
	MemoryContextSwitchTo(caller);
	MemoryContextReset(b->scratch);
	return wanted.count;
}

static bool
take_if_wanted(batch *b, Datum *value)
{
	if (!b->how->wants(*value, b->how->argument))
		return false;
	b->values = lappend(b->values, value);
	return true;
}

/* The cell stays 0 unless one of its values is wanted. */
static void
take_cell(batch *b, Datum *cell, Datum stored, shape form)
{
	/* Another keyring's large value is not worth fetching. */
	if (form == SHAPE_SCALAR && datum_size(stored) > BLCKSZ &&
		!b->how->wants(stored, b->how->argument))
		return;

	Datum copy = PointerGetDatum(PG_DETOAST_DATUM_COPY(stored));
	bool taken = false;

	/* It takes memory, wanted or not. */
	b->bytes += VARSIZE(DatumGetPointer(copy));
	if (form == SHAPE_SCALAR)
	{
		*cell = copy;
		if (!take_if_wanted(b, cell))
			*cell = 0;
		return;
	}

	pending_array *array = palloc(sizeof *array);

	*array = (pending_array){array_unpack(copy), cell};
	for (int i = 0; i < array->elements.count; i++)
		taken = take_if_wanted(b, &array->elements.values[i]) || taken;
	if (taken)
		b->arrays = lappend(b->arrays, array);
}

static bool
take_row(batch *b, TupleTableSlot *locked)
{
	Datum *cells = palloc0(b->table->n_columns * sizeof(Datum));
	int values_before = list_length(b->values);

	for (int i = 0; i < b->table->n_columns; i++)
	{
		bool is_null;
		Datum stored = slot_getattr(locked, b->table->columns[i].number, &is_null);

		if (b->writable[i] && !is_null)
			take_cell(b, &cells[i], stored, b->table->columns[i].shape);
	}
	if (list_length(b->values) == values_before)
		return false;
	b->rows[b->n_rows++] = (new_row){locked->tts_tid, cells};
	return true;
}

/* Locks the row's latest version, which need not be the one that the scan saw. */
static bool
lock_row(sweep *s, const batch *b, ItemPointerData place, TupleTableSlot *locked, bool holds_locks)
{
	LockWaitPolicy policy = s->patient && !holds_locks ? LockWaitBlock : LockWaitSkip;
	TM_FailureData failure;
	TM_Result result = table_tuple_lock(b->table->relation, &place, GetActiveSnapshot(), locked,
										GetCurrentCommandId(true), LockTupleNoKeyExclusive, policy,
										TUPLE_LOCK_FLAG_FIND_LAST_VERSION, &failure);

	s->rows_passed_locked += result == TM_WouldBlock;
	return result == TM_Ok;
}

static bool
is_past_horizon(const sweep *s, TupleTableSlot *row, int transaction_column)
{
	bool is_null;

	return TransactionIdIsValid(s->horizon) &&
		   TransactionIdFollowsOrEquals(
			   DatumGetTransactionId(slot_getsysattr(row, transaction_column, &is_null)),
			   s->horizon);
}

static void
collect(sweep *s, batch *b, int max_rows)
{
	TupleTableSlot *row = table_slot_create(b->table->relation, NULL);
	TupleTableSlot *locked = table_slot_create(b->table->relation, NULL);
	TableScanDesc rows = scan_begin(b->table, s->next, s->end);
	int n_locked = 0;
	/* After a row that was wanted, the next is locked unseen, which saves a visit to TOAST. */
	bool in_run = false;

	for (int scanned = 0;
		 n_locked < max_rows && b->bytes < MAX_BATCH_BYTES && scanned < MAX_ROWS_SCANNED; scanned++)
	{
		CHECK_FOR_INTERRUPTS();
		if (!table_scan_getnextslot_tidrange(rows, ForwardScanDirection, row))
		{
			ItemPointerSet(&s->next, s->end, FirstOffsetNumber);
			break;
		}
		ItemPointerSet(&s->next, ItemPointerGetBlockNumber(&row->tts_tid),
					   ItemPointerGetOffsetNumber(&row->tts_tid) + 1);
		if (!share_includes(s->rows, &row->tts_tid) ||
			is_past_horizon(s, row, MinTransactionIdAttributeNumber))
			continue;
		if (is_past_horizon(s, row, MaxTransactionIdAttributeNumber))
			s->rows_passed_locked++;
		else if ((in_run || count_wanted(b, row) > 0) &&
				 lock_row(s, b, row->tts_tid, locked, n_locked > 0))
		{
			n_locked++;
			in_run = take_row(b, locked);
		}
	}
	table_endscan(rows);
	ExecDropSingleTupleTableSlot(locked);
	ExecDropSingleTupleTableSlot(row);
}

static void
replace_values(const batch *b)
{
	Datum *values = palloc(list_length(b->values) * sizeof(Datum));
	ListCell *cell;

	foreach (cell, b->values)
		values[foreach_current_index(cell)] = *(Datum *) lfirst(cell);
	b->how->replace(values, list_length(b->values), b->how->argument);
	foreach (cell, b->values)
		*(Datum *) lfirst(cell) = values[foreach_current_index(cell)];
	foreach (cell, b->arrays)
	{
		const pending_array *array = lfirst(cell);

		*array->cell = array_repack(&array->elements, b->table->ciphertext_type);
	}
}

/* A trigger may have dropped the update or put the old value back, so the rows are read again. */
static int64
count_left_unchanged(const batch *b)
{
	CommandCounterIncrement();

	Snapshot snapshot = RegisterSnapshot(GetLatestSnapshot());
	TableScanDesc versions = table_beginscan_tid(b->table->relation, snapshot);
	TupleTableSlot *row = table_slot_create(b->table->relation, NULL);
	int64 unchanged = 0;

	for (int i = 0; i < b->n_rows; i++)
	{
		ItemPointerData place = b->rows[i].place;

		table_tuple_get_latest_tid(versions, &place);
		if (table_tuple_fetch_row_version(b->table->relation, &place, snapshot, row))
			unchanged += count_wanted(b, row);
	}
	ExecDropSingleTupleTableSlot(row);
	table_endscan(versions);
	UnregisterSnapshot(snapshot);
	return unchanged;
}

batch_result
batch_rewrite(sweep *s, const encrypted_table *table, const rewriter *how)
{
	int max_rows = Min(s->max_rows, MAX_BATCH_ROWS);
	batch b = {
		.table = table,
		.how = how,
		.writable = palloc(table->n_columns * sizeof(bool)),
		.scratch =
			AllocSetContextCreate(CurrentMemoryContext, "ue batch row", ALLOCSET_DEFAULT_SIZES),
		.rows = palloc(max_rows * sizeof(new_row)),
	};

	for (int i = 0; i < table->n_columns; i++)
		b.writable[i] = rewrite_obstacle(table, &table->columns[i]) == NULL;
	collect(s, &b, max_rows);

	batch_result result = {b.n_rows, list_length(b.values), list_length(b.values)};

	if (b.n_rows == 0)
		return result;

	TimestampTz started = GetCurrentTimestamp();

	replace_values(&b);

	turn ours =
		turn_take(RelationGetRelid(table->relation), s->rows, GetCurrentTimestamp() - started);

	write_rows(table, b.rows, b.n_rows);
	turn_give_back(&ours);
	if (table->relation->trigdesc != NULL)
		result.values_rewritten = Max(0, result.values_tried - count_left_unchanged(&b));
	return result;
}
