/* CALL ue_rotate: rounds of sweeping each table and counting what is left. */
#include "rotate.h"

#include "access/htup_details.h"
#include "access/xact.h"
#include "funcapi.h"
#include "miscadmin.h"
#include "storage/bufmgr.h"
#include "utils/timestamp.h"

#include "base/extension.h"
#include "base/transaction.h"
#include "functions/update.h"

enum
{
	ARG_TOKEN,
	ARG_TABLES,
	ARG_BATCH_SIZE,
	ARG_MAX_RATE,
	ARG_PART
};

/* Between them lie pauses that double, for other transactions to finish: 3.1 s in all. */
#define MAX_ROUNDS 7
#define FIRST_PAUSE_SECONDS 0.1
/* A sweep leaves the table for the next round after this many blocked batches in a row. */
#define MAX_BLOCKED_BATCHES 3

typedef struct table_sweep
{
	rotation *r;
	table_task *task;
	sweep position;
	batch_result last;
	bool as_other_role;
} table_sweep;

static bool
can_be_rotated(Datum ciphertext, void *argument)
{
	const rotation *r = argument;
	object_head head = datum_head(ciphertext);
	bool needed;

	/* Whatever the token refuses, the census accounts for. */
	return ue_update_needed(&needed, r->pinned->token, head_bytes(&head)) == UE_OK && needed;
}

static void
rotate_values(Datum *ciphertexts, int count, void *argument)
{
	update_datums(ciphertexts, count, ((rotation *) argument)->updater);
}

static void
sweep_batch(void *argument)
{
	table_sweep *s = argument;
	rotation *r = s->r;
	/* Only an owner may queue for a lock that writers take. */
	encrypted_table *table =
		caller_owns(s->task->relation)
			? table_open_encrypted(r->schema, s->task->relation, RowExclusiveLock)
			: NULL;

	if (table == NULL || !table_is_rewritable(table))
		s->position.end = 0;
	else
	{
		progress after = r->progress;

		/* New row versions go past the end that the sweep started with, and are left out. */
		s->position.end = Min(s->position.end, RelationGetNumberOfBlocks(table->relation));
		s->as_other_role = table->owner != GetUserId();
		s->task->swept.has_triggers = table->relation->trigdesc != NULL;
		s->last = batch_rewrite(&s->position, table, &(rewriter){can_be_rotated, rotate_values, r});
		after.rotated += s->last.values_rewritten;
		if (s->last.rows > 0)
			progress_report(&after, table->name,
							ItemPointerGetBlockNumberNoCheck(&s->position.next), s->position.end);
	}
	if (table != NULL)
		table_close_encrypted(table);
}

static void
keep_to_rate(rotation *r, int64 rows)
{
	TimestampTz now = GetCurrentTimestamp();

	if (r->max_rate == 0)
		return;
	r->next_batch_at =
		Max(now, r->next_batch_at + (int64) ((double) rows / r->max_rate * USECS_PER_SEC));
	pause_for((double) (r->next_batch_at - now) / USECS_PER_SEC);
}

static void
note_failure(table_sweep *s, const ErrorData *error)
{
	s->task->swept.failure = pstrdup(error->message);
	s->task->swept.remedy =
		s->as_other_role && error->sqlerrcode == ERRCODE_INSUFFICIENT_PRIVILEGE
			? "Another role's table is updated with restrictions: let its owner call ue_rotate."
			: "Mend that, and call ue_rotate again.";
}

static void
sweep_table(rotation *r, table_task *task, block_range blocks, bool is_first)
{
	table_sweep s = {r,
					 task,
					 {.end = blocks.end,
					  .rows = r->rows,
					  .max_rows = r->batch_size,
					  .patient = !is_first,
					  .horizon = is_first ? r->started_at : InvalidTransactionId}};
	int blocked = 0;

	task->swept = (sweep_outcome){0};
	ItemPointerSet(&s.position.next, blocks.first, FirstOffsetNumber);
	while (!sweep_is_done(&s.position) && blocked < MAX_BLOCKED_BATCHES &&
		   task->swept.failure == NULL)
	{
		s.last = (batch_result){0};

		const ErrorData *error = step_try(sweep_batch, &s);

		if (error == NULL)
		{
			blocked = 0;
			task->swept.values_tried += s.last.values_tried;
			r->progress.rotated += s.last.values_rewritten;
			keep_to_rate(r, s.last.rows);
		}
		else if (error_is_transient(error))
		{
			/* One wait in vain is enough: whoever holds that row may hold thousands. */
			s.position.patient = false;
			task->swept.met_locks = true;
			blocked++;
		}
		else
			note_failure(&s, error);
	}
	task->swept.met_locks = task->swept.met_locks || s.position.rows_passed_locked > 0;
}

/* A trigger that undoes each update, or copies each old value, would go on doing so. */
static bool
is_worth_another_sweep(const table_task *task)
{
	const sweep_outcome *swept = &task->swept;
	bool stalled = swept->has_triggers && !swept->met_locks && swept->values_tried > 0 &&
				   task->counted.pending >= swept->values_tried;

	return swept->failure == NULL && !stalled &&
		   (task->counted.blocked || task->counted.pending > 0);
}

static table_task *
task_for(const rotation *r, Oid relation)
{
	ListCell *cell;

	foreach (cell, r->tasks)
		if (((table_task *) lfirst(cell))->relation == relation)
			return lfirst(cell);
	return NULL;
}

static void
add_new_tables(void *argument)
{
	rotation *r = argument;
	List *relations = tables_find(r->schema, r->chosen);
	ListCell *cell;

	MemoryContextSwitchTo(r->memory);
	foreach (cell, relations)
	{
		if (task_for(r, lfirst_oid(cell)) == NULL)
		{
			table_task *task = palloc(sizeof *task);

			*task = (table_task){.relation = lfirst_oid(cell), .counted = {.blocked = true}};
			r->tasks = lappend(r->tasks, task);
		}
	}
}

/* Returns whether another round could do more. */
static bool
run_round(rotation *r, int round)
{
	bool more = false;
	ListCell *cell;

	foreach (cell, r->tasks)
	{
		table_task *task = lfirst(cell);

		if (is_worth_another_sweep(task))
			sweep_table(r, task, task->counted.complete ? task->counted.pending_blocks : ALL_BLOCKS,
						round == 0);
	}
	if (r->rows.parts > 0)
		return false;
	step_run(add_new_tables, r);
	/* All are counted again: a trigger or a move between partitions puts old values anywhere. */
	foreach (cell, r->tasks)
	{
		census_take(r, lfirst(cell));
		more = more || is_worth_another_sweep(lfirst(cell));
	}
	return more;
}

static void
start(void *argument)
{
	rotation *r = argument;

	r->started_at = GetTopTransactionId();
	progress_start(&r->progress, &r->token);
	add_new_tables(r);
}

typedef struct ending
{
	const rotation *r;
	int64 remaining;
} ending;

static void
finish(void *argument)
{
	ending *end = argument;

	end->remaining = end->r->rows.parts > 0 ? -1 : census_report(end->r);
	progress_finish(&end->r->progress,
					end->r->rows.parts > 0 ? "swept"
					: end->remaining == 0  ? "finished"
										   : "incomplete",
					end->remaining);
}

static int64
rotate(rotation *r)
{
	ending end = {r};

	check(ue_updater_new(&r->updater, r->pinned->token));
	step_run(start, r);
	for (int round = 0; run_round(r, round) && round + 1 < MAX_ROUNDS; round++)
		pause_for(round == 0 ? 0 : FIRST_PAUSE_SECONDS * (1 << (round - 1)));
	step_run(finish, &end);
	return end.remaining;
}

static void
read_arguments(rotation *r, FunctionCallInfo fcinfo)
{
	require_argument(fcinfo, ARG_TOKEN, "token");
	require_argument(fcinfo, ARG_BATCH_SIZE, "batch size");
	r->token = datum_info(PG_GETARG_DATUM(ARG_TOKEN), UE_KIND_TOKEN);
	r->chosen = PG_ARGISNULL(ARG_TABLES) ? NULL : PG_GETARG_ARRAYTYPE_P_COPY(ARG_TABLES);
	r->batch_size = PG_GETARG_INT32(ARG_BATCH_SIZE);
	r->max_rate = PG_ARGISNULL(ARG_MAX_RATE) ? 0 : PG_GETARG_FLOAT8(ARG_MAX_RATE);
	if (r->batch_size < 1 || (!PG_ARGISNULL(ARG_MAX_RATE) && !(r->max_rate >= 0.001)))
		ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				errmsg("batch_size must be at least 1, and max_rate at least 0.001"),
				errhint("Leave max_rate null for no limit."), errhidesecrets());
	/* No burst is longer than a second's worth. */
	if (r->max_rate > 0 && r->max_rate < r->batch_size)
		r->batch_size = Max(1, (int) r->max_rate);
}

static Datum
result_row(FunctionCallInfo fcinfo, int64 rotated, int64 remaining)
{
	Datum values[] = {Int64GetDatum(rotated), Int64GetDatum(remaining)};
	bool nulls[] = {false, remaining < 0};
	TupleDesc columns;

	if (get_call_result_type(fcinfo, NULL, &columns) != TYPEFUNC_COMPOSITE)
		elog(ERROR, "return type must be a row type");
	return HeapTupleGetDatum(heap_form_tuple(BlessTupleDesc(columns), values, nulls));
}

static Datum
call(FunctionCallInfo fcinfo, share rows)
{
	rotation *r = palloc0(sizeof *r);
	volatile int64 remaining = 0;

	read_arguments(r, fcinfo);
	steps_begin(fcinfo, "ue_rotate");
	r->rows = rows;
	r->schema = extension_schema(fcinfo);
	r->memory = CurrentMemoryContext;
	r->next_batch_at = GetCurrentTimestamp();
	r->progress = progress_claim(r->schema);
	PG_TRY();
	{
		/* The statement's own slots are wiped at every commit. */
		r->pinned = cache_pin(PG_GETARG_DATUM(ARG_TOKEN), UE_KIND_TOKEN);
		remaining = rotate(r);
	}
	PG_FINALLY();
	{
		ue_updater_free(r->updater);
		if (r->pinned != NULL)
			cache_unpin(r->pinned);
		progress_release(&r->progress);
	}
	PG_END_TRY();
	steps_end();
	return result_row(fcinfo, r->progress.rotated, remaining);
}

PG_FUNCTION_INFO_V1(uepg_rotate);

Datum
uepg_rotate(PG_FUNCTION_ARGS)
{
	return call(fcinfo, ALL_ROWS);
}

PG_FUNCTION_INFO_V1(uepg_rotate_part);

Datum
uepg_rotate_part(PG_FUNCTION_ARGS)
{
	return call(fcinfo, share_argument(fcinfo, ARG_PART));
}
