#include "sweep.h"

#include "utils/timestamp.h"

#include "base/execute.h"
#include "base/transaction.h"

/* A sweep leaves the table for the next one after this many waits in vain in a row. */
#define MAX_WAITS_IN_VAIN 3
#define MAX_FAILED_ROWS_KEPT 20

typedef struct sweep
{
	sweeper *owner;
	Oid relation;
	row_range range; /* what is still to do */
	bool patient;
	int max_rows;
	/* So many of the next rows were in a batch that failed, or were locked. */
	int rows_suspected;
	int rows_to_wait_for;
	int waits_in_vain;
	batch_result batch;
	sweep_result result;
} sweep;

static BlockNumber
block_of(const ItemPointerData *place)
{
	return ItemPointerGetBlockNumberNoCheck(place);
}

static void
run_batch(void *argument)
{
	sweep *s = argument;
	/* Only an owner may queue for a lock that writers take. */
	const encrypted_table *table =
		caller_owns(s->relation)
			? lock_encrypted_table(s->owner->schema, s->relation, RowExclusiveLock)
			: NULL;

	if (table == NULL || table->storage != local_storage || !is_rewritable(table))
	{
		s->batch.next = s->range.end;
		return;
	}
	/* New row versions go past the end that the sweep started with, and are left out. */
	ItemPointerSetBlockNumber(&s->range.end, Min(block_of(&s->range.end), blocks_in(table)));
	s->result.has_triggers = table->has_triggers;
	rewrite_batch(&s->batch, &(batch_request){table, &s->owner->how, s->range, s->max_rows,
											  s->rows_to_wait_for > 0});
	if (s->batch.rows_reached == 0)
		return;
	/* Here their errors can still be laid to a row. */
	fire_deferred_triggers();
	progress_report(&s->owner->progress, s->batch.values_rewritten, table->name,
					block_of(&s->batch.next), block_of(&s->range.end));
}

static void
keep_to_rate(sweeper *owner, int rows)
{
	TimestampTz now = GetCurrentTimestamp();

	if (owner->max_rate == 0)
		return;
	owner->next_batch_at =
		Max(now, owner->next_batch_at + (int64) (rows / owner->max_rate * USECS_PER_SEC));
	pause_for((double) (owner->next_batch_at - now) / USECS_PER_SEC);
}

void
sweeper_add_rotated(sweeper *s, int64 values)
{
	s->progress.rotated += values;
	if (s->tells_client && values > 0)
		ereport(NOTICE, errcode(ERRCODE_UE_PROGRESS),
				errmsg_internal(INT64_FORMAT, s->progress.rotated), errhidesecrets());
}

static void
note_success(sweep *s)
{
	int passed = s->batch.rows_chosen - s->batch.rows_reached;

	sweeper_add_rotated(s->owner, s->batch.values_rewritten);
	s->result.values_tried += s->batch.values_tried;
	s->result.met_locks = s->result.met_locks || passed > 0;
	s->waits_in_vain = 0;
	s->rows_suspected = Max(0, s->rows_suspected - s->batch.rows_chosen);
	s->max_rows = s->rows_suspected > 0 ? (s->rows_suspected + 1) / 2
										: (int) Min((int64) s->max_rows * 2, s->owner->batch_size);
	if (s->patient && passed > 0 && s->rows_to_wait_for == 0)
		s->rows_to_wait_for = passed;
	else
	{
		s->rows_to_wait_for = Max(0, s->rows_to_wait_for - 1);
		s->range.first = s->batch.next;
	}
	keep_to_rate(s->owner, s->batch.rows_reached);
}

static void
leave_row_behind(sweep *s, const ErrorData *error)
{
	s->range.first = s->batch.next;
	s->rows_suspected = 0;
	s->max_rows = 1;
	if (error_is_transient(error))
		return;
	s->result.n_failed_values += s->batch.values_chosen;
	if (s->result.n_failed_rows++ < MAX_FAILED_ROWS_KEPT)
	{
		failed_row *row = palloc(sizeof *row);

		*row = (failed_row){s->batch.last, error_summary(error)};
		s->result.failed_rows = lappend(s->result.failed_rows, row);
	}
}

static void
note_failure(sweep *s, const ErrorData *error)
{
	if (error->sqlerrcode == ERRCODE_INSUFFICIENT_PRIVILEGE)
		s->result.met_denial = true;
	if (error_is_transient(error))
	{
		/* One wait in vain is enough: whoever holds that row may hold thousands. */
		s->patient = false;
		s->rows_to_wait_for = 0;
		s->result.met_locks = true;
		s->waits_in_vain += !s->batch.rows_involved || s->batch.rows_chosen == 1;
	}
	else if (!s->batch.rows_involved)
		s->result.error = error_summary(error);
	if (s->batch.rows_involved && s->batch.rows_chosen == 1)
		leave_row_behind(s, error);
	else if (s->batch.rows_involved)
	{
		s->rows_suspected = s->batch.rows_chosen;
		s->max_rows = s->rows_suspected / 2;
	}
}

void
sweep_table(sweeper *owner, table_sweep *due)
{
	sweep s = {owner, due->relation, due->range, owner->is_patient, owner->batch_size};

	while (ItemPointerCompare(&s.range.first, &s.range.end) < 0 &&
		   s.waits_in_vain < MAX_WAITS_IN_VAIN && s.result.error == NULL)
	{
		s.batch = (batch_result){0};

		const ErrorData *error = transaction_try(run_batch, &s);

		if (error == NULL)
			note_success(&s);
		else
			note_failure(&s, error);
	}
	due->result = s.result;
}
