/*
 * CALL ue_rotate: sweep each table, count what is left, and sweep again where that can help.  What
 * it reports comes from the last count, never from what the sweeps did.
 */
#include "rotate.h"

#include "access/htup_details.h"
#include "funcapi.h"
#include "utils/memutils.h"
#include "utils/snapmgr.h"
#include "utils/timestamp.h"

#include "base/extension.h"
#include "base/transaction.h"
#include "functions/update.h"
#include "tables/access.h"

enum
{
	ARG_TOKEN,
	ARG_TABLES,
	ARG_BATCH_SIZE,
	ARG_MAX_RATE,
	ARG_PART,
	ARG_PARTS,
	ARG_SEED
};

/* Between them lie pauses that double, for other transactions to finish: 3.1 s in all. */
#define MAX_ROUNDS 7
#define FIRST_PAUSE_SECONDS 0.1

typedef struct due_sweep
{
	Oid relation;
	row_range range;
} due_sweep;

typedef struct call
{
	rotation rotation;
	/* In count_memory: what is to be swept here, and the OIDs of tables in shards. */
	List *due;
	List *due_in_shards;
	int64 remaining;
} call;

/* Whatever the token refuses, the count accounts for. */
static bool
can_be_rotated(Datum ciphertext, ue_bytes head, void *argument)
{
	const rotation *r = argument;
	bool needed;
	ue_result result = ue_update_needed(&needed, r->expanded->token, head);

	if (!token_does_not_apply(result))
		check(result);
	return result == UE_OK && needed;
}

static Datum
rotate_value(FunctionCallInfo fcinfo, Datum value, bool is_array, void *argument)
{
	const rotation *r = argument;

	return update_where_possible(fcinfo, r->token, r->seed, value, is_array);
}

static void
add_due(call *c, Oid relation, BlockNumber first, BlockNumber end)
{
	due_sweep *due = palloc(sizeof *due);

	*due = (due_sweep){relation, rows_in_blocks(first, end, c->rotation.share)};
	c->due = lappend(c->due, due);
}

static void
start(void *argument)
{
	call *c = argument;
	const rotation *r = &c->rotation;
	List *tables = list_encrypted_tables(r->sweeper.schema, r->chosen, GetActiveSnapshot());
	ListCell *cell;

	progress_start(&r->sweeper.progress, &r->expanded->info);
	MemoryContextSwitchTo(r->count_memory);
	foreach (cell, tables)
	{
		const encrypted_table *table = lfirst(cell);

		if (table->is_sharded)
			c->due_in_shards = lappend_oid(c->due_in_shards, table->oid);
		else if (table->kind == RELKIND_RELATION)
			add_due(c, table->oid, 0, MaxBlockNumber);
	}
}

static void
sweep_due_tables(call *c, bool patient)
{
	rotation *r = &c->rotation;
	running_shards *shards = start_on_shards(r, c->due_in_shards);
	ListCell *cell;

	foreach (cell, c->due)
	{
		const due_sweep *due = lfirst(cell);
		table_sweep *sweep = hash_search(r->sweeps, &due->relation, HASH_ENTER, NULL);

		*sweep = (table_sweep){due->relation,
							   sweep_table(&r->sweeper, due->relation, due->range, patient)};
	}
	wait_for_shards(shards);
}

static void
add_if_worth_sweeping(call *c, const table_count *count)
{
	sweep_result swept = last_sweep(&c->rotation, count->table->oid);
	BlockNumber first = MaxBlockNumber;
	BlockNumber end = 0;
	int64 pending = 0;
	ListCell *cell;

	foreach (cell, count->keys)
	{
		const key_count *found = lfirst(cell);

		if (ue_same_key(&found->key, &c->rotation.expanded->info.old_key) &&
			rewrite_obstacle(count->table, column_at(count->table, found->column)) == NULL)
		{
			pending += found->n_values - found->n_spent - found->n_tags_refused;
			first = Min(first, found->first_block);
			end = Max(end, found->end_block);
		}
	}
	pending -= swept.n_failed_values;

	/* A trigger that undoes each update, or copies each old value, would go on doing so. */
	bool stalled = swept.has_triggers && !swept.met_locks && swept.values_tried > 0 &&
				   pending >= swept.values_tried;

	if (swept.error != NULL)
		return;
	/* Each node has had rounds of its own. */
	if (count->table->is_sharded)
	{
		if ((pending > 0 || count->worth_retrying) &&
			has_unswept_shards(&c->rotation, count->table->oid))
			c->due_in_shards = lappend_oid(c->due_in_shards, count->table->oid);
	}
	else if (count->unknown != NULL && (count->worth_retrying || swept.met_locks))
		add_due(c, count->table->oid, 0, MaxBlockNumber);
	else if (pending > 0 && !stalled)
		add_due(c, count->table->oid, first, end);
}

/* All tables are counted again: a trigger or a move between partitions puts old values anywhere. */
static void
count_remaining(void *argument)
{
	call *c = argument;
	rotation *r = &c->rotation;
	ListCell *cell;

	MemoryContextReset(r->count_memory);
	MemoryContextSwitchTo(r->count_memory);
	c->due = c->due_in_shards = NIL;
	r->counts =
		count_values(&(count_request){r->sweeper.schema, r->chosen, .token = r->expanded->token,
									  .token_info = &r->expanded->info});
	foreach (cell, r->counts)
		add_if_worth_sweeping(c, lfirst(cell));
}

static void
finish(void *argument)
{
	call *c = argument;
	bool counts = c->rotation.share.parts == 0;

	c->remaining = counts ? report_remaining(&c->rotation) : -1;
	progress_finish(&c->rotation.sweeper.progress,
					!counts             ? "swept"
					: c->remaining == 0 ? "finished"
										: "incomplete",
					c->remaining);
}

static void
rotate(call *c)
{
	transaction_run(start, c);
	for (int round = 0;
		 round < MAX_ROUNDS && (round == 0 || c->due != NIL || c->due_in_shards != NIL); round++)
	{
		if (round > 1)
			pause_for(FIRST_PAUSE_SECONDS * (1 << (round - 2)));
		sweep_due_tables(c, round > 0);
		if (c->rotation.share.parts > 0)
			break;
		transaction_run(count_remaining, c);
	}
	transaction_run(finish, c);
}

static void
read_arguments(rotation *r, FunctionCallInfo fcinfo)
{
	sweeper *s = &r->sweeper;

	require_argument(fcinfo, ARG_TOKEN, "token");
	require_argument(fcinfo, ARG_BATCH_SIZE, "batch size");
	s->schema = extension_schema(fcinfo);
	s->how = (rewriter){can_be_rotated, rotate_value, r};
	s->batch_size = PG_GETARG_INT32(ARG_BATCH_SIZE);
	s->max_rate = PG_ARGISNULL(ARG_MAX_RATE) ? 0 : PG_GETARG_FLOAT8(ARG_MAX_RATE);
	if (s->batch_size < 1 || (!PG_ARGISNULL(ARG_MAX_RATE) && !(s->max_rate >= 0.001)))
		ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				errmsg("batch_size must be at least 1, and max_rate at least 0.001"),
				errhint("Leave max_rate null for no limit."), errhidesecrets());
	/* No burst is longer than a second's worth. */
	if (s->max_rate > 0 && s->max_rate < s->batch_size)
		s->batch_size = Max(1, (int) s->max_rate);
	s->next_batch_at = GetCurrentTimestamp();
	/* A pointer into TOAST would not outlast the first commit. */
	r->token = PointerGetDatum(PG_GETARG_VARLENA_PP(ARG_TOKEN));
	r->chosen = chosen_tables_argument(fcinfo, ARG_TABLES);
}

static Datum
result_row(FunctionCallInfo fcinfo, const call *c)
{
	Datum values[] = {Int64GetDatum(c->rotation.sweeper.progress.rotated),
					  Int64GetDatum(c->remaining)};
	bool nulls[] = {false, c->remaining < 0};
	TupleDesc columns;

	if (get_call_result_type(fcinfo, NULL, &columns) != TYPEFUNC_COMPOSITE)
		elog(ERROR, "return type must be a row type");
	return HeapTupleGetDatum(heap_form_tuple(BlessTupleDesc(columns), values, nulls));
}

static const call *
run_call(FunctionCallInfo fcinfo, row_share share, bool is_for_coordinator)
{
	call *c = palloc0(sizeof *c);
	rotation *r = &c->rotation;

	procedure_begin(fcinfo, "ue_rotate");
	read_arguments(r, fcinfo);
	r->share = share;
	r->sweeper.tells_coordinator = is_for_coordinator;
	if (is_for_coordinator && !PG_ARGISNULL(ARG_SEED))
		r->seed = datum_bytes(PG_GETARG_DATUM(ARG_SEED));
	r->sweeps = hash_create("ue sweeps", 16,
							&(HASHCTL){.keysize = sizeof(Oid),
									   .entrysize = sizeof(table_sweep),
									   .hcxt = CurrentMemoryContext},
							HASH_ELEM | HASH_BLOBS | HASH_CONTEXT);
	r->count_memory =
		AllocSetContextCreate(CurrentMemoryContext, "ue counts", ALLOCSET_DEFAULT_SIZES);
	r->sweeper.progress = progress_claim(r->sweeper.schema);
	PG_TRY();
	{
		/* Or a token larger than the session's cache would be expanded for every batch. */
		r->expanded = cache_pin(r->token, UE_KIND_TOKEN);
		rotate(c);
	}
	PG_FINALLY();
	{
		if (r->expanded != NULL)
			cache_unpin(r->expanded);
		progress_release(&r->sweeper.progress);
	}
	PG_END_TRY();
	procedure_end();
	return c;
}

PG_FUNCTION_INFO_V1(uepg_rotate);

Datum
uepg_rotate(PG_FUNCTION_ARGS)
{
	return result_row(fcinfo, run_call(fcinfo, (row_share){0}, false));
}

PG_FUNCTION_INFO_V1(uepg_rotate_part);

Datum
uepg_rotate_part(PG_FUNCTION_ARGS)
{
	return result_row(fcinfo, run_call(fcinfo, row_share_argument(fcinfo, ARG_PART), false));
}

PG_FUNCTION_INFO_V1(uepg_rotate_shards);

Datum
uepg_rotate_shards(PG_FUNCTION_ARGS)
{
	(void) run_call(fcinfo,
					PG_ARGISNULL(ARG_PART) ? (row_share){0} : row_share_argument(fcinfo, ARG_PART),
					true);
	PG_RETURN_VOID();
}
