#include "retire_proof.h"

#include "miscadmin.h"

#include "base/execute.h"
#include "base/extension.h"
#include "base/transaction.h"
#include "tables/access.h"
#include "tables/count.h"
#include "tables/defaults.h"

#define MAX_PLACES_LISTED 20

const char *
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

void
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

void
look_for_old_values(void *argument)
{
	retirement *r = argument;

	/* It holds no lock while it waits, and asks for none that anyone queues behind. */
	transaction_wait_at_most(RETIRE_LOCK_SECONDS * 1000);

	List *counts = count_values(
		&(count_request){r->job.schema, r->counted, .skips = needs_no_count, .argument = r});

	r->found = count_for_history(counts, r->key);
	if (r->fences_prove)
		r->found.n_values = UNKNOWN_COUNT;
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

static List *
relations_to_wait_for(const retirement *r)
{
	List *unfenced = NIL;

	if (!r->fences_prove)
		return relations_with_ciphertext(r->job.schema, GetLatestSnapshot());
	foreach_ptr (const encrypted_table, table,
				 list_encrypted_tables(r->job.schema, ALL_TABLES, GetLatestSnapshot()))
		if (!is_fully_fenced(table, &r->job.wanted) && table->kind != RELKIND_PARTITIONED_TABLE)
			unfenced = lappend_oid(unfenced, table->oid);
	return unfenced;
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

	const char *writer = wait_for_writers(relations_to_wait_for(r));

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

void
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
