/*
 * CALL ue_retire and ue_unretire.
 *
 * For a table that takes a fence, the proof is PostgreSQL's own: adding a CHECK waits for every
 * transaction that has written to the table, and validating it reads every row.  The others are
 * counted last, once their writers in flight have finished and no fenced table can feed them.
 */
#include "tables/fence_job.h"

#include "miscadmin.h"
#include "storage/lmgr.h"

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
	/* The name's current key. */
	ue_key_name key;
	ue_key_text printed;
	bool fences_stand;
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
		return r->fences_stand && is_fully_fenced(&r->job, table);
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
		if (found->column != column || !ue_same_keyring(&found->key, &r->key))
			continue;
		of_keyring += found->n_values;
		old += fence_excludes(&r->job.wanted, &found->key) ? found->n_values : 0;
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

	if (count->unknown != NULL || !count_shows_keyring(count, &r->key))
	{
		add_problem(&r->job, "Table %s could not be read: %s", table->name,
					count->unknown != NULL ? count->unknown : "permission denied.");
		return;
	}
	for (int i = 0; i < list_length(table->columns); i++)
		of_keyring += check_column(r, count, i);
	if (table->kind != RELKIND_RELATION || is_materialized(&r->job, table) ||
		is_fully_fenced(&r->job, table))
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
	foreach_ptr (const table_count, count,
				 count_values(&(count_request){r->job.schema, r->counted, .skips = needs_no_count,
											   .argument = r}))
		check_table(r, count);
	foreach_ptr (const char, leftover, cluster->leftovers(r->job.schema))
		add_problem(&r->job, "%s", leftover);
	foreach_ptr (const char, place, defaults_excluded_by(r->job.schema, &r->job.wanted))
		add_problem(&r->job,
					"The default of %s is a value under an earlier or unpublished key. Set it "
					"anew, or drop it.",
					place);
}

/* As CREATE INDEX CONCURRENTLY does, it holds nobody up. */
static void
wait_for_writers(void *argument)
{
	LOCKTAG tag;

	SET_LOCKTAG_RELATION(tag, MyDatabaseId, ((const encrypted_table *) argument)->oid);
	WaitForLockers(tag, ShareLock, false);
}

/* In this order, a table that is committed in between is seen by the count that follows. */
static void
wait_for_unfenced_writers(void *argument)
{
	retirement *r = argument;

	if (encrypted_columns_are_being_added(r->job.schema))
		add_problem(
			&r->job,
			"An open transaction is creating or altering a table that may hold ciphertexts.");
	fail_on_problems(r);
	transaction_wait_at_most(RETIRE_LOCK_SECONDS * 1000);
	foreach_ptr (encrypted_table, table,
				 list_encrypted_tables(r->job.schema, ALL_TABLES, GetLatestSnapshot()))
	{
		ErrorData *error =
			is_fully_fenced(&r->job, table) || table->kind == RELKIND_PARTITIONED_TABLE
				? NULL
				: subxact_run(wait_for_writers, table);

		if (error != NULL && !error_is_transient(error))
			ReThrowError(error);
		if (error != NULL)
			add_problem(&r->job,
						"Table %s could not be read: another transaction keeps writing to it.",
						table->name);
	}
}

static void
warn_of_unfenced(void *argument)
{
	const retirement *r = argument;
	List *unfenced = NIL;

	foreach_ptr (const encrypted_table, table,
				 list_encrypted_tables(r->job.schema, ALL_TABLES, GetLatestSnapshot()))
	{
		if (is_fully_fenced(&r->job, table) || is_materialized(&r->job, table))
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
prove(retirement *r)
{
	/* A fence that fails refuses updates of the old rows while it stands, so look first. */
	transaction_run(look_for_old_values, r);
	fail_on_problems(r);
	add_fences(&r->job);
	fail_on_problems(r);
	validate_fences(&r->job);
	fail_on_problems(r);
	r->fences_stand = true;
	transaction_run(wait_for_unfenced_writers, r);
	transaction_run(look_for_old_values, r);
	fail_on_problems(r);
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
retire(retirement *r)
{
	drop_fences(&r->job, UNPROVED_FENCES);
	fail_on_problems(r);
	PG_TRY();
	{
		prove(r);
	}
	PG_CATCH();
	{
		/* Each step has rolled its own work back, so the transaction is still sound. */
		MemoryContextSwitchTo(r->job.memory);

		ErrorData *error = CopyErrorData();

		FlushErrorState();
		drop_or_warn(r, UNPROVED_FENCES);
		ReThrowError(error);
	}
	PG_END_TRY();
	drop_or_warn(r, SUPERSEDED_FENCES);
	transaction_run(warn_of_unfenced, r);
}

static void
unretire(retirement *r)
{
	drop_fences(&r->job, ALL_FENCES);
	if (r->job.problems != NIL)
		ereport(ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				errmsg("could not lift every fence of \"%s\"", r->name),
				errdetail("%s", as_lines(r->job.problems)));
}

static void
read_key_and_tables(void *argument)
{
	retirement *r = argument;
	const published_key *current = require_current_key(r->job.schema, r->name, GetLatestSnapshot());

	require_name_owner(r->job.schema, current);
	r->key = datum_info(current->public_key, UE_KIND_PUBLIC_KEY).key;
	r->printed = ue_key_to_text(&r->key);
	r->job.wanted =
		(fence){.keyring = r->printed.keyring, .key_id = r->printed.id, .epoch = r->key.epoch};
	fence_job_find_tables(&r->job);
}

/* Two calls for one keyring would take each other's new fences for leftovers. */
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
	procedure_begin(fcinfo, procedure);
	r->job.memory = CurrentMemoryContext;
	transaction_run(read_key_and_tables, r);
	memcpy(&lock, r->key.keyring, sizeof lock);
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
