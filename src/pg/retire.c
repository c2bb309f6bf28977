/*
 * CALL ue_retire and ue_unretire.
 *
 * The proof has four steps.  Each column that lacks a fence gets one.  The key is set as the
 * keyring's oldest, so that the fences refuse earlier keys.  The transactions that were writing by
 * then are waited for.  Then the values are counted, and only a count of none commits the key.
 *
 * From then on a validated fence is proof by itself, as a fixed one always is, and only the tables
 * without one are waited for and counted.
 */
#include "tables/fence_job.h"

#include "miscadmin.h"

#include "base/execute.h"
#include "base/extension.h"
#include "base/transaction.h"
#include "catalog/owners.h"
#include "tables/access.h"
#include "tables/count.h"
#include "tables/defaults.h"

#define PAUSE_SECONDS 0.2
#define MAX_PLACES_LISTED 20

typedef struct retirement
{
	fence_job job;
	const char *name;
	bool trust_foreign;
	chosen_tables counted;
	const ue_key_name *key; /* the name's current one */
	bool fences_prove;
	bool fences_stand;
	/* For the history. */
	const char *action;
	int64 event;
	event_counts found; /* by the last count */
} retirement;

static const char *
as_lines(const List *sentences)
{
	StringInfoData lines;

	initStringInfo(&lines);
	for (int i = 0; i < Min(list_length(sentences), MAX_PLACES_LISTED); i++)
		appendStringInfo(&lines, "%s%s", i > 0 ? "\n" : "", (const char *) list_nth(sentences, i));
	if (list_length(sentences) > MAX_PLACES_LISTED)
		appendStringInfo(&lines, "\nThere are %d more; ue_status() shows every column.",
						 list_length(sentences) - MAX_PLACES_LISTED);
	return lines.data;
}

static void
fail_on_problems(const retirement *r)
{
	if (r->job.problems != NIL)
		ereport(ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				errmsg("cannot prove that the earlier keys of \"%s\" are unused", r->name),
				errdetail("%s", as_lines(r->job.problems)),
				errhint("Keep the old keys. Finish the rotation, deal with what is listed, and "
						"retire again."));
}

static bool
needs_no_count(const encrypted_table *table, void *argument)
{
	retirement *r = argument;

	if (table->kind != RELKIND_FOREIGN_TABLE || r->trust_foreign)
		return r->fences_prove && is_fully_fenced(table, &r->job.wanted);
	add_problem(&r->job,
				"Table %s is foreign, and can be fenced only on its own server. "
				"Retire there, then here with trust_foreign => true.",
				table->name);
	return true;
}

/* Returns how many of its values are the keyring's, old or not. */
static int64
check_column(retirement *r, const table_count *count, int column)
{
	int64 of_keyring = 0;
	int64 old = 0;

	foreach_ptr (const key_count, found, count->keys)
	{
		if (found->column != column || !ue_same_keyring(&found->key, r->key))
			continue;
		of_keyring += found->n_values;
		old += key_is_retired_by(&found->key, r->key) ? found->n_values : 0;
	}
	if (old > 0)
		add_problem(&r->job, "Column %s of %s holds %lld %s under earlier or unpublished keys.%s",
					quote_identifier(column_at(count->table, column)->name), count->table->name,
					(long long) old, old == 1 ? "value" : "values",
					count->table->kind == RELKIND_MATVIEW ? " Refresh the materialized view." : "");
	return of_keyring;
}

static void
check_table(retirement *r, const table_count *count)
{
	const encrypted_table *table = count->table;
	int64 of_keyring = 0;

	if (count->unknown != NULL || !count_shows_keyring(count, r->key))
	{
		add_problem(&r->job, "Table %s could not be read: %s", table->name,
					count->unknown != NULL ? count->unknown : "permission denied.");
		return;
	}
	for (int i = 0; i < list_length(table->columns); i++)
		of_keyring += check_column(r, count, i);
	if (table->kind != RELKIND_RELATION || is_materialized(&r->job, table) ||
		is_fully_fenced(table, &r->job.wanted))
		return;
	/* A table that is in use for the keyring has writers who may still have an old key. */
	if (!caller_owns(table->oid) && of_keyring > 0)
		add_problem(&r->job,
					"Table %s belongs to role \"%s\", and fencing it needs that role's rights.",
					table->name, owner_name(table));
	else if (caller_owns(table->oid) && r->fences_stand)
		add_problem(&r->job, "Table %s, or a column of it, was added meanwhile.", table->name);
}

static void
look_for_old_values(void *argument)
{
	retirement *r = argument;

	/* It holds no lock while it waits, and asks for none that anyone queues behind. */
	transaction_wait_at_most(RETIRE_LOCK_SECONDS * 1000);

	List *counts = count_values(
		&(count_request){r->job.schema, r->counted, .skips = needs_no_count, .argument = r});

	r->found = count_for_history(counts, r->key);
	foreach_ptr (const table_count, count, counts)
		check_table(r, count);
	foreach_ptr (const char, leftover, cluster->leftovers(r->job.schema))
		add_problem(&r->job, "%s", leftover);
	foreach_ptr (const char, place, defaults_retired_by(r->job.schema, r->key))
		add_problem(&r->job,
					"The default of %s is a value under an earlier or unpublished key. Set it "
					"anew, or drop it.",
					place);
	fail_on_problems(r);
}

/* In this order, a table that is committed in between is seen by the count that follows. */
static void
wait_and_count(void *argument)
{
	retirement *r = argument;

	if (encrypted_columns_are_being_added(r->job.schema))
		add_problem(
			&r->job,
			"An open transaction is creating or altering a table that may hold ciphertexts.");
	fail_on_problems(r);

	List *relations =
		r->fences_prove ? NIL : relations_with_ciphertext(r->job.schema, GetLatestSnapshot());

	foreach_ptr (const encrypted_table, table,
				 list_encrypted_tables(r->job.schema, ALL_TABLES, GetLatestSnapshot()))
		if (!is_fully_fenced(table, &r->job.wanted) && table->kind != RELKIND_PARTITIONED_TABLE)
			relations = lappend_oid(relations, table->oid);

	const char *writer = wait_for_writers(relations);

	if (writer != NULL)
		fence_job_add_problem(&r->job, writer);
	fail_on_problems(r);
	PushActiveSnapshot(GetTransactionSnapshot());
	look_for_old_values(r);
	PopActiveSnapshot();
}

static void
set_key_and_count(void *argument)
{
	retirement *r = argument;

	set_oldest_key(r->job.schema, r->key);
	wait_and_count(r);
}

static void
conclude(void *argument)
{
	retirement *r = argument;

	transaction_wait_at_most(RETIRE_LOCK_SECONDS * 1000);
	fence_grant_execute(r->job.schema, &r->job.wanted);
	if (r->fences_prove)
		wait_and_count(r);
	else
		cluster->retire(r->job.schema, r->key, set_key_and_count, r);
	event_end(r->job.schema, r->event, "done", r->found);
}

PG_FUNCTION_INFO_V1(uepg_retire_shards);

/* A worker's part of conclude().  The coordinator does the counting, and then commits this. */
Datum
uepg_retire_shards(PG_FUNCTION_ARGS)
{
	Oid schema = extension_schema(fcinfo);
	ue_key_name key;

	if (!caller_owns(extension_relation(schema, "ue_oldest_keys")))
		aclcheck_error(ACLCHECK_NOT_OWNER, OBJECT_TABLE, "ue_oldest_keys");
	if (!key_from_columns(&key, text_to_cstring(PG_GETARG_TEXT_PP(0)), PG_GETARG_INT64(1),
						  text_to_cstring(PG_GETARG_TEXT_PP(2))))
		ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE), errmsg("this names no key"));
	set_oldest_key(schema, &key);

	const char *writer = wait_for_writers(relations_with_ciphertext(schema, GetLatestSnapshot()));

	if (writer != NULL)
		ereport(ERROR, errcode(ERRCODE_LOCK_NOT_AVAILABLE), errmsg("%s", writer));
	PG_RETURN_VOID();
}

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
	const oldest_key *oldest =
		find_oldest_key(list_oldest_keys(r->job.schema, GetLatestSnapshot()), r->key);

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
	/* While a proof runs, the rows that it will fail on cannot be updated.  So look first. */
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
	if (r->job.problems == NIL)
		event_end(r->job.schema, r->event, "done", NO_COUNTS);
}

static void
lift(retirement *r)
{
	transaction_run(begin_event, r);
	drop_fences(&r->job, FIXED_FENCES);
	transaction_run(let_old_keys_pass, r);
	if (r->job.problems != NIL)
		ereport(ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				errmsg("could not lift every fence of \"%s\"", r->name),
				errdetail("%s", as_lines(r->job.problems)));
}

static void
unretire(retirement *r)
{
	r->action = "unretire";
	run_or_record_failure(lift, r);
}

static void
read_key_and_tables(void *argument)
{
	retirement *r = argument;
	const published_key *current = require_current_key(r->job.schema, r->name, GetLatestSnapshot());

	require_name_owner(r->job.schema, current);
	r->job.wanted = (fence){.is_fixed = !extension_keeps_records(r->job.schema),
							.key = datum_info(current->public_key, UE_KIND_PUBLIC_KEY).key};
	fence_job_find_tables(&r->job);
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
	transaction_run(read_key_and_tables, r);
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
