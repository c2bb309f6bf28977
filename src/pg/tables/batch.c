#include "batch.h"

#include "access/table.h"
#include "access/tableam.h"
#include "access/xact.h"
#include "access/xlog.h"
#include "commands/trigger.h"
#include "miscadmin.h"
#include "utils/array.h"
#include "utils/lsyscache.h"

#include "access.h"
#include "base/execute.h"
#include "base/extension.h"
#include "inheritance.h"
#include "own_writes.h"

/* These keep a batch's transaction short, whether many rows need work or few. */
#define MAX_BATCH_BYTES ((size_t) 8 << 20)
#define MAX_BATCH_ROWS 8192
#define MAX_ROWS_SCANNED 50000
#define ROWS_BETWEEN_FLUSHES 64

typedef struct chosen_row
{
	ItemPointerData place;
	int n_values;
} chosen_row;

typedef struct batch
{
	batch_request request;
	batch_result *result;
	/* For each column. */
	bool *writable;
	bool *changes;
	chosen_row *rows;
	int rows_scanned;
	size_t bytes;
	bool is_full;
	/* The row that the UPDATE is at. */
	const chosen_row *current;
} batch;

/* While a batch's UPDATE runs. */
static batch *being_written;

bool
is_rewritable(const encrypted_table *table)
{
	for (int i = 0; i < list_length(table->columns); i++)
		if (rewrite_obstacle(table, column_at(table, i)) == NULL)
			return true;
	return false;
}

typedef struct wanted_count
{
	const rewriter *how;
	int count;
} wanted_count;

static void
count_if_wanted(const stored_value *value, void *argument)
{
	wanted_count *wanted = argument;

	wanted->count += wanted->how->wants(value, wanted->how->argument);
}

static int
count_wanted(const batch *b, const encrypted_row *row, int column)
{
	wanted_count wanted = {b->request.how, 0};

	if (b->writable[column])
		visit_cell(row, column, count_if_wanted, &wanted);
	return wanted.count;
}

static bool
choose_row(const encrypted_row *row, void *argument)
{
	batch *b = argument;
	batch_result before = *b->result;
	chosen_row chosen = {row->place};

	/* A row whose values cannot be read counts as chosen, so that the error falls on it. */
	b->result->next = b->result->last = row->place;
	b->result->next.ip_posid++;
	b->result->rows_chosen++;
	b->result->rows_involved = true;
	for (int i = 0; i < list_length(row->table->columns); i++)
	{
		int wanted = count_wanted(b, row, i);

		chosen.n_values += wanted;
		b->changes[i] = b->changes[i] || wanted > 0;
		b->bytes += wanted > 0 ? datum_size(row->cells[i]) : 0;
	}
	b->result->rows_involved = false;
	b->result->values_chosen += chosen.n_values;
	b->rows[before.rows_chosen] = chosen;
	if (chosen.n_values == 0)
	{
		b->result->rows_chosen = before.rows_chosen;
		b->result->last = before.last;
	}
	b->is_full = b->result->rows_chosen == b->request.max_rows || b->bytes >= MAX_BATCH_BYTES ||
				 ++b->rows_scanned == MAX_ROWS_SCANNED;
	return !b->is_full;
}

static void
choose_rows(batch *b, row_range range)
{
	*b->result = (batch_result){0};
	b->is_full = false;
	read_rows(b->request.table, range, GetActiveSnapshot(), choose_row, b);
	if (!b->is_full)
		b->result->next = range.end;
}

/* SQL can wait for a row too, but cannot tell where the row went if the wait was for an update. */
static bool
wait_for_row(Oid table, ItemPointer place)
{
	Relation relation = table_open(table, NoLock);
	TupleTableSlot *row = table_slot_create(relation, NULL);
	TM_FailureData failure;
	bool locked =
		table_tuple_lock(relation, place, GetActiveSnapshot(), row, GetCurrentCommandId(true),
						 LockTupleNoKeyExclusive, LockWaitBlock, TUPLE_LOCK_FLAG_FIND_LAST_VERSION,
						 &failure) == TM_Ok;

	if (locked)
		*place = row->tts_tid;
	ExecDropSingleTupleTableSlot(row);
	table_close(relation, NoLock);
	return locked;
}

static void
lock_and_choose_again(batch *b)
{
	ItemPointerData next = b->result->next;
	row_range latest = {.first = b->result->last};

	if (!wait_for_row(b->request.table->oid, &latest.first))
		return;
	latest.end = latest.first;
	latest.end.ip_posid++;
	PopActiveSnapshot();
	PushActiveSnapshot(GetTransactionSnapshot());
	choose_rows(b, latest);
	b->result->next = next;
}

static Oid
base_type_of(const encrypted_table *table, int column)
{
	return column_at(table, column)->shape == SHAPE_ARRAY ? get_array_type(table->ciphertext_type)
														  : table->ciphertext_type;
}

static int
compare_places(const void *a, const void *b)
{
	return ItemPointerCompare((ItemPointer) a, (ItemPointer) b);
}

PG_FUNCTION_INFO_V1(uepg_rewritten);

Datum
uepg_rewritten(PG_FUNCTION_ARGS)
{
	batch *b = being_written;
	const chosen_row *row = b == NULL || !own_write_is_innermost() || PG_ARGISNULL(0)
								? NULL
								: bsearch(PG_GETARG_POINTER(0), b->rows, b->result->rows_chosen,
										  sizeof *b->rows, compare_places);

	if (row == NULL)
		ereport(ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				errmsg("ue_rewritten() is for the internal use of ue_rotate"));
	if (row != b->current)
	{
		b->current = row;
		b->result->rows_involved = true;
		b->result->rows_reached++;
		b->result->values_tried += row->n_values;
		/* The WAL writer can flush while we compute, which leaves the commit little to wait for. */
		if (b->result->rows_reached % ROWS_BETWEEN_FLUSHES == 0)
			XLogSetAsyncXactLSN(XactLastRecEnd);
	}
	if (PG_ARGISNULL(2))
		PG_RETURN_NULL();
	return b->request.how->rewrite(
		fcinfo, 2, get_fn_expr_rettype(fcinfo->flinfo) != b->request.table->ciphertext_type,
		b->request.how->argument);
}

/* A trigger may have dropped the update, which returns no row, or have put the old value back. */
static bool
count_rewritten(TupleTableSlot *returned, void *argument)
{
	const batch *b = argument;
	encrypted_row row = {b->request.table, .cells = returned->tts_values,
						 .nulls = returned->tts_isnull};
	int rewritten = b->current->n_values;

	for (int i = 0; row.table->has_triggers && i < list_length(row.table->columns); i++)
		rewritten -= count_wanted(b, &row, i);
	b->result->values_rewritten += Max(0, rewritten);
	return true;
}

/* The casts make the call match exactly, so that no overload can take it, and recheck domains. */
static char *
update_statement(const batch *b, const encrypted_table *target)
{
	const encrypted_table *table = b->request.table;
	StringInfoData changes, returned;

	initStringInfo(&changes);
	initStringInfo(&returned);
	for (int i = 0; i < list_length(table->columns); i++)
	{
		const char *name = quote_identifier(column_at(table, i)->name);

		appendStringInfo(&returned, ", %s", b->writable[i] && table->has_triggers ? name : "NULL");
		if (b->changes[i])
			appendStringInfo(&changes, ", %s = %s(ctid, %d, %s::%s)", name,
							 extension_name(table->schema, "ue_rewritten"), i, name,
							 format_type_be_qualified(base_type_of(table, i)));
	}
	return psprintf(
		"UPDATE %s %s SET %s WHERE tableoid = $2 AND ctid = ANY (ARRAY("
		"SELECT ctid FROM ONLY %s WHERE ctid = ANY ($1) FOR NO KEY UPDATE SKIP LOCKED)) "
		"RETURNING %s",
		target == table ? "ONLY" : "", target->name, changes.data + 2, table->name,
		returned.data + 2);
}

static Datum
chosen_places(const batch *b)
{
	Datum *places = palloc(b->result->rows_chosen * sizeof(Datum));

	for (int i = 0; i < b->result->rows_chosen; i++)
		places[i] = PointerGetDatum(&b->rows[i].place);
	return PointerGetDatum(construct_array(places, b->result->rows_chosen, TIDOID,
										   sizeof(ItemPointerData), false, TYPALIGN_SHORT));
}

void
fire_deferred_triggers(void)
{
	AfterTriggerSetState(makeNode(ConstraintsSetStmt));
}

static void
update_rows(batch *b)
{
	const encrypted_table *table = b->request.table;
	update_target target = choose_update_target(table);
	meant_objects means = meaning_table(target.table);

	means.relations[1] = table->oid;
	means.cast_type = table->ciphertext_type;
	for (int i = 0; i < list_length(table->columns); i++)
	{
		Oid *function = &means.functions[column_at(table, i)->shape == SHAPE_ARRAY];

		if (!b->changes[i])
			continue;
		*function = extension_function(table->schema, "ue_rewritten",
									   (Oid[]){TIDOID, INT4OID, base_type_of(table, i)}, 3);
		extension_grant_execute(*function);
	}
	/* At commit, a deferred trigger would run as the caller. */
	if (target.role != GetUserId())
		fire_deferred_triggers();
	being_written = b;
	own_writes_mark(true);
	PG_TRY();
	{
		execute_as(target.role, &(sql_query){update_statement(b, target.table),
											 {{TIDARRAYOID, chosen_places(b)},
											  {OIDOID, ObjectIdGetDatum(table->oid)}},
											 GetActiveSnapshot(),
											 count_rewritten,
											 b,
											 means});
	}
	PG_FINALLY();
	{
		being_written = NULL;
		own_writes_mark(false);
	}
	PG_END_TRY();
}

void
rewrite_batch(batch_result *result, const batch_request *request)
{
	int n_columns = list_length(request->table->columns);
	batch b = {*request, result, palloc(n_columns), palloc0(n_columns)};

	if (being_written != NULL)
		ereport(ERROR, errcode(ERRCODE_OBJECT_IN_USE),
				errmsg("a rotation cannot start within another"));
	b.request.max_rows = request->waits ? 1 : Min(request->max_rows, MAX_BATCH_ROWS);
	b.rows = palloc(b.request.max_rows * sizeof *b.rows);
	for (int i = 0; i < n_columns; i++)
		b.writable[i] = rewrite_obstacle(request->table, column_at(request->table, i)) == NULL;
	PushActiveSnapshot(GetTransactionSnapshot());
	choose_rows(&b, request->range);
	if (request->waits && result->rows_chosen > 0)
		lock_and_choose_again(&b);
	if (result->rows_chosen > 0)
		update_rows(&b);
	PopActiveSnapshot();
}
