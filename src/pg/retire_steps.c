/* The steps of a retirement and of its lifting, cleaning up after a failure, and the history. */
#include "retire_steps.h"

#include "base/execute.h"
#include "base/extension.h"
#include "base/transaction.h"
#include "tables/access.h"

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
				errmsg("no value is under an earlier key of %s, but one could still be written",
					   r->subject),
				errdetail("%s", as_lines(unfenced)),
				errhint("To fence these, retire as a role with their owners' rights%s.",
						extension_is_updated(r->job.schema) ? ""
															: ", after ALTER EXTENSION ue UPDATE"));
}

static void
begin_event(event_batch *batch, const retirement *r, retiree *one)
{
	if (one->event == NO_EVENT)
		one->event = event_begin(batch, r->action, NULL, &one->key);
}

static void
begin_events(void *argument)
{
	const retirement *r = argument;
	event_batch batch = {r->job.schema};

	foreach_ptr (retiree, one, r->retirees)
		begin_event(&batch, r, one);
	events_write(&batch);
}

static void
record_failure_of(const retirement *r, const List *failed)
{
	event_batch batch = {r->job.schema};

	foreach_ptr (retiree, one, failed)
	{
		begin_event(&batch, r, one);
		event_end(&batch, one->event, "failed", one->found);
	}
	events_write(&batch);
}

static void
leave_out_failed(void *argument)
{
	retirement *r = argument;
	List *failed = NIL;

	foreach_ptr (retiree, one, r->retirees)
		if (one->problems != NIL)
			failed = lappend(failed, one);
	record_failure_of(r, failed);
	foreach_ptr (retiree, one, failed)
		leave_out(r, one);
}

static void
check_current_key(retirement *r, retiree *one)
{
	const oldest_key *oldest = oldest_key_of(r->job.schema, &one->key, GetLatestSnapshot());

	if (oldest == NULL || !key_is_retired_by(&one->key, &oldest->key))
		return;

	const char *hint =
		psprintf("Publish the key of epoch %u again, or call ue_unretire.", oldest->key.epoch);

	if (!r->goes_on_without)
		ereport(ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				errmsg("the current key of %s has itself been retired", r->subject),
				errhint("%s", hint));
	add_problem_of(r, one, psprintf("The current key has itself been retired. %s", hint));
}

/* A retirement that stands already is no event, unless it turns out not to hold. */
static void
begin_retiring(void *argument)
{
	retirement *r = argument;
	event_batch fresh = {r->job.schema};

	foreach_ptr (retiree, one, r->retirees)
		check_current_key(r, one);
	r->fences_prove = r->job.wanted.is_fixed || retirement_is_proved(r->job.schema, r->job.keys);
	foreach_ptr (retiree, one, r->fences_prove ? NIL : r->retirees)
		if (!is_retired_here(r->job.schema, &one->key))
			begin_event(&fresh, r, one);
	events_write(&fresh);
	/* A table or a node that lacks the retirement concerns every name. */
	if (r->job.unfenced != NIL || (!r->fences_prove && fresh.begun == NIL))
		begin_events(r);
}

static void
conclude_without_failed(retirement *r)
{
	while (r->retirees != NIL)
	{
		foreach_ptr (retiree, one, r->retirees)
			one->found = NO_COUNTS;

		const ErrorData *error = transaction_try(conclude, r);

		if (error == NULL)
			return;
		if (r->job.problems != NIL || !any_name_has_problems(r))
			ReThrowError((ErrorData *) error);
		transaction_run(leave_out_failed, r);
	}
}

static void
prove(retirement *r)
{
	transaction_run(begin_retiring, r);
	drop_fences(&r->job, UNPROVED_FENCES);
	fail_on_problems(r);
	/* While a proof runs, a writer that still needs the old key fails.  So look first. */
	transaction_run(look_for_old_values, r);
	if (any_name_has_problems(r))
		transaction_run(leave_out_failed, r);
	if (r->retirees == NIL)
		return;
	add_fences(&r->job);
	fail_on_problems(r);
	validate_fences(&r->job);
	fail_on_problems(r);
	r->fences_stand = true;
	conclude_without_failed(r);
}

static void
drop_or_warn(retirement *r, fence_choice which)
{
	r->job.problems = NIL;
	drop_fences(&r->job, which);
	if (r->job.problems != NIL)
		ereport(WARNING, errmsg("a fence of %s could not be removed", r->subject),
				errdetail("%s", as_lines(r->job.problems)),
				errhint("Calling ue_retire again removes it."));
}

static void
record_failure(void *argument)
{
	const retirement *r = argument;

	record_failure_of(r, r->retirees);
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

void
retire(retirement *r)
{
	r->action = "retire";
	run_or_record_failure(prove, r);
	if (r->retirees == NIL)
		return;
	drop_or_warn(r, SUPERSEDED_FENCES);
	transaction_run(warn_of_unfenced, r);
}

static void
let_old_keys_pass(void *argument)
{
	const retirement *r = argument;
	const retiree *one = linitial(r->retirees);

	if (r->job.wanted.is_fixed)
		return;
	transaction_wait_at_most(RETIRE_LOCK_SECONDS * 1000);
	remove_oldest_keys(r->job.schema, r->job.keys);
	cluster->unretire(r->job.schema, &one->key);
	record_success(r);
}

static void
lift(retirement *r)
{
	transaction_run(begin_events, r);
	drop_fences(&r->job, FIXED_FENCES);
	if (r->job.problems != NIL)
		ereport(ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				errmsg("could not lift every fence of %s", r->subject),
				errdetail("%s", as_lines(r->job.problems)));
	transaction_run(let_old_keys_pass, r);
}

void
unretire(retirement *r)
{
	r->action = "unretire";
	run_or_record_failure(lift, r);
}
