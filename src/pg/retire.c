/* CALL ue_retire and ue_unretire: their steps, cleaning up after a failure, and the history. */
#include "retire_proof.h"

#include "base/execute.h"
#include "base/extension.h"
#include "base/transaction.h"
#include "catalog/owners.h"
#include "tables/access.h"

#define PAUSE_SECONDS 0.2

static void
warn_of_unfenced(void *argument)
{
	const retirement *r = argument;
	List *unfenced = NIL;

	foreach_ptr (const encrypted_table, table,
				 list_encrypted_tables(r->job.schema, ALL_TABLES, GetLatestSnapshot()))
	{
		if (is_fully_fenced(table, &r->job.wanted) || is_materialized(&r->job, table))
			continue;
		if (table->kind == RELKIND_RELATION)
			unfenced = lappend(unfenced, psprintf("Table %s of role \"%s\" is not fenced.",
												  table->name, owner_name(table)));
		else if (table->kind == RELKIND_PARTITIONED_TABLE)
			unfenced =
				lappend(unfenced, psprintf("New partitions of %s are not fenced.", table->name));
	}
	if (unfenced != NIL)
		ereport(WARNING,
				errmsg("no value is under an earlier key of \"%s\", but one could still be written",
					   r->name),
				errdetail("%s", as_lines(unfenced)),
				errhint("To fence these, retire as a role with their owners' rights%s.",
						extension_is_updated(r->job.schema) ? ""
															: ", after ALTER EXTENSION ue UPDATE"));
}

static void
begin_event(void *argument)
{
	retirement *r = argument;

	r->event = event_begin(r->job.schema, r->action, NULL, r->key);
}

/* A retirement that stands already is no event, unless it turns out not to hold. */
static void
begin_retiring(void *argument)
{
	retirement *r = argument;
	const oldest_key *oldest = oldest_key_of(r->job.schema, r->key);

	if (oldest != NULL && key_is_retired_by(r->key, &oldest->key))
		ereport(
			ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
			errmsg("the current key of \"%s\" has itself been retired", r->name),
			errhint("Publish the key of epoch %u again, or call ue_unretire.", oldest->key.epoch));
	r->fences_prove = r->job.wanted.is_fixed || retirement_is_proved(r->job.schema, r->key);
	if (!r->fences_prove || r->job.unfenced != NIL)
		begin_event(r);
}

static void
prove(retirement *r)
{
	transaction_run(begin_retiring, r);
	drop_fences(&r->job, UNPROVED_FENCES);
	fail_on_problems(r);
	/* While a proof runs, a writer that still needs the old key fails.  So look first. */
	transaction_run(look_for_old_values, r);
	add_fences(&r->job);
	fail_on_problems(r);
	validate_fences(&r->job);
	fail_on_problems(r);
	r->fences_stand = true;
	r->found = NO_COUNTS;
	transaction_run(conclude, r);
}

static void
drop_or_warn(retirement *r, fence_choice which)
{
	r->job.problems = NIL;
	drop_fences(&r->job, which);
	if (r->job.problems != NIL)
		ereport(WARNING, errmsg("a fence of \"%s\" could not be removed", r->name),
				errdetail("%s", as_lines(r->job.problems)),
				errhint("Calling ue_retire again removes it."));
}

static void
record_failure(void *argument)
{
	retirement *r = argument;

	if (r->event == NO_EVENT)
		begin_event(r);
	event_end(r->job.schema, r->event, "failed", r->found);
}

static void
run_or_record_failure(void (*work)(retirement *), retirement *r)
{
	PG_TRY();
	{
		work(r);
	}
	PG_CATCH();
	{
		/* Each step has rolled its own work back, so the transaction is still sound. */
		MemoryContextSwitchTo(r->job.memory);

		ErrorData *error = CopyErrorData();

		FlushErrorState();
		drop_or_warn(r, UNPROVED_FENCES);
		(void) transaction_try(record_failure, r);
		ReThrowError(error);
	}
	PG_END_TRY();
}

static void
retire(retirement *r)
{
	r->action = "retire";
	run_or_record_failure(prove, r);
	drop_or_warn(r, SUPERSEDED_FENCES);
	transaction_run(warn_of_unfenced, r);
}

static void
let_old_keys_pass(void *argument)
{
	const retirement *r = argument;

	if (r->job.wanted.is_fixed)
		return;
	transaction_wait_at_most(RETIRE_LOCK_SECONDS * 1000);
	remove_oldest_key(r->job.schema, r->key);
	cluster->unretire(r->job.schema, r->key);
	event_end(r->job.schema, r->event, "done", NO_COUNTS);
}

static void
lift(retirement *r)
{
	transaction_run(begin_event, r);
	drop_fences(&r->job, FIXED_FENCES);
	if (r->job.problems != NIL)
		ereport(ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				errmsg("could not lift every fence of \"%s\"", r->name),
				errdetail("%s", as_lines(r->job.problems)));
	transaction_run(let_old_keys_pass, r);
}

static void
unretire(retirement *r)
{
	r->action = "unretire";
	run_or_record_failure(lift, r);
}

static void
read_key(void *argument)
{
	retirement *r = argument;
	const published_key *current = require_current_key(r->job.schema, r->name, GetLatestSnapshot());

	require_name_owner(r->job.schema, current);
	r->job.wanted =
		(fence){.is_fixed = !extension_keeps_records(r->job.schema), .key = key_of(current)};
}

static void
read_key_and_tables(void *argument)
{
	read_key(argument);
	fence_job_find_tables(&((retirement *) argument)->job);
}

/* The calls for one keyring take turns, so what one finds retired stays so until it ends. */
static Datum
run_alone(FunctionCallInfo fcinfo, const char *procedure, void (*work)(retirement *),
		  bool trust_foreign, chosen_tables counted)
{
	retirement *r = palloc0(sizeof *r);
	uint64 lock;

	require_argument(fcinfo, 0, "name");
	r->name = text_to_cstring(PG_GETARG_TEXT_PP(0));
	r->job.schema = extension_schema(fcinfo);
	r->trust_foreign = trust_foreign;
	r->counted = counted;
	r->key = &r->job.wanted.key;
	r->found = NO_COUNTS;
	procedure_begin(fcinfo, procedure);
	r->job.memory = CurrentMemoryContext;
	transaction_run(read_key, r);
	memcpy(&lock, r->key->keyring, sizeof lock);
	while (!advisory_try_lock(lock))
		pause_for(PAUSE_SECONDS);
	PG_TRY();
	{
		transaction_run(read_key_and_tables, r);
		work(r);
	}
	PG_FINALLY();
	{
		advisory_unlock(lock);
	}
	PG_END_TRY();
	SPI_finish();
	PG_RETURN_VOID();
}

ENTRY_POINT(uepg_retire, run_alone(fcinfo, "ue_retire", retire,
								   !PG_ARGISNULL(1) && PG_GETARG_BOOL(1), ALL_TABLES));
ENTRY_POINT(uepg_retire_without,
			run_alone(fcinfo, "ue_retire", retire, true, all_tables_but_argument(fcinfo, 1)));
ENTRY_POINT(uepg_unretire, run_alone(fcinfo, "ue_unretire", unretire, false, ALL_TABLES));
