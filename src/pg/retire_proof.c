#include "retire_proof.h"

#include "miscadmin.h"

#include "base/array.h"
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
add_problem_of(retirement *r, retiree *one, const char *problem)
{
	MemoryContext caller = MemoryContextSwitchTo(r->job.memory);
	List **problems = r->goes_on_without ? &one->problems : &r->job.problems;

	*problems = lappend(*problems, pstrdup(problem));
	MemoryContextSwitchTo(caller);
}

void
leave_out(retirement *r, retiree *one)
{
	MemoryContext caller = MemoryContextSwitchTo(r->job.memory);

	r->retirees = list_delete_ptr(r->retirees, one);
	r->job.keys = list_delete_ptr(r->job.keys, &one->key);
	r->left_out = lappend(r->left_out, one);
	MemoryContextSwitchTo(caller);
}

bool
any_name_has_problems(const retirement *r)
{
	foreach_ptr (const retiree, one, r->retirees)
		if (one->problems != NIL)
			return true;
	return false;
}

/* A value of a name that was left out may be why a table takes no fence. */
static void
fail(const retirement *r)
{
	List *problems = list_copy(r->job.problems);

	foreach_ptr (const retiree, one, r->left_out)
		problems = lappend(problems, psprintf("Name \"%s\": %s", one->name,
											  (const char *) linitial(one->problems)));
	ereport(ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
			errmsg("cannot prove that the earlier keys of %s are unused", r->subject),
			errdetail("%s", as_lines(problems)),
			errhint("Keep the old keys. Finish the rotation, deal with what is listed, and "
					"retire again."));
}

void
fail_on_problems(const retirement *r)
{
	if (r->job.problems != NIL)
		fail(r);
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
check_column(retirement *r, retiree *one, const table_count *count, int column)
{
	int64 of_keyring = 0;
	int64 old = 0;

	foreach_ptr (const key_count, found, count->keys)
	{
		if (found->column != column || !ue_same_keyring(&found->key, &one->key))
			continue;
		of_keyring += found->n_values;
		old += key_is_retired_by(&found->key, &one->key) ? found->n_values : 0;
	}
	if (old > 0)
		add_problem_of(
			r, one,
			psprintf("Column %s of %s holds %lld %s under earlier or unpublished keys.%s",
					 quote_identifier(column_at(count->table, column)->name), count->table->name,
					 (long long) old, old == 1 ? "value" : "values",
					 count->table->kind == RELKIND_MATVIEW ? " Refresh the materialized view."
														   : ""));
	return of_keyring;
}

static void
check_name(retirement *r, retiree *one, const table_count *count, bool lacks_fence)
{
	const encrypted_table *table = count->table;
	int64 of_keyring = 0;

	for (int i = 0; i < list_length(table->columns); i++)
		of_keyring += check_column(r, one, count, i);
	/* A table that is in use for the keyring has writers who may still have an old key. */
	if (lacks_fence && of_keyring > 0 && !caller_owns(table->oid))
		add_problem_of(
			r, one,
			psprintf("Table %s belongs to role \"%s\", and fencing it needs that role's rights.",
					 table->name, owner_name(table)));
}

static void
check_table(retirement *r, const table_count *count)
{
	const encrypted_table *table = count->table;
	bool is_shown = count->unknown == NULL;

	foreach_ptr (const ue_key_name, key, r->job.keys)
		is_shown = is_shown && count_shows_keyring(count, key);
	if (!is_shown)
	{
		add_problem(&r->job, "Table %s could not be read: %s", table->name,
					count->unknown != NULL ? count->unknown : "permission denied.");
		return;
	}

	bool lacks_fence = table->kind == RELKIND_RELATION && !is_materialized(&r->job, table) &&
					   !is_fully_fenced(table, &r->job.wanted);

	foreach_ptr (retiree, one, r->retirees)
		check_name(r, one, count, lacks_fence);
	if (lacks_fence && caller_owns(table->oid) && r->fences_stand)
		add_problem(&r->job, "Table %s, or a column of it, was added meanwhile.", table->name);
}

static void
check_default(retirement *r, const encrypted_default *d)
{
	foreach_ptr (retiree, one, r->retirees)
		if (default_is_retired_by(d, &one->key))
			add_problem_of(
				r, one,
				psprintf("The default of %s is a value under an earlier or unpublished key. "
						 "Set it anew, or drop it.",
						 d->place));
}

void
look_for_old_values(void *argument)
{
	retirement *r = argument;

	/* It holds no lock while it waits, and asks for none that anyone queues behind. */
	transaction_wait_at_most(RETIRE_LOCK_SECONDS * 1000);

	List *counts = count_values(
		&(count_request){r->job.schema, r->counted, .skips = needs_no_count, .argument = r});

	foreach_ptr (retiree, one, r->retirees)
	{
		one->found = count_for_history(counts, &one->key);
		if (r->fences_prove)
			one->found.n_values = UNKNOWN_COUNT;
	}
	foreach_ptr (const table_count, count, counts)
		check_table(r, count);
	foreach_ptr (const char, leftover, cluster->leftovers(r->job.schema))
		add_problem(&r->job, "%s", leftover);
	foreach_ptr (const encrypted_default, d, list_encrypted_defaults(r->job.schema))
		check_default(r, d);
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
	if (any_name_has_problems(r))
		fail(r);
}

static void
set_keys_and_count(void *argument)
{
	retirement *r = argument;

	set_oldest_keys(r->job.schema, r->job.keys);
	wait_and_count(r);
}

void
record_success(const retirement *r)
{
	event_batch batch = {r->job.schema};

	foreach_ptr (const retiree, one, r->retirees)
		event_end(&batch, one->event, "done", one->found);
	events_write(&batch);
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
		cluster->retire(r->job.schema, r->job.keys, set_keys_and_count, r);
	record_success(r);
}

PG_FUNCTION_INFO_V1(uepg_retire_shards);

/* A worker's part of conclude().  The coordinator does the counting, and then commits this. */
Datum
uepg_retire_shards(PG_FUNCTION_ARGS)
{
	Oid schema = extension_schema(fcinfo);
	unpacked_array keyrings = array_unpack(PG_GETARG_DATUM(0));
	unpacked_array epochs = array_unpack(PG_GETARG_DATUM(1));
	unpacked_array ids = array_unpack(PG_GETARG_DATUM(2));
	List *keys = NIL;

	if (!caller_owns(extension_relation(schema, "ue_oldest_keys")))
		aclcheck_error(ACLCHECK_NOT_OWNER, OBJECT_TABLE, "ue_oldest_keys");
	for (int i = 0; i < keyrings.count; i++)
	{
		keys = lappend(keys, palloc(sizeof(ue_key_name)));
		if (epochs.count != keyrings.count || ids.count != keyrings.count ||
			!key_from_columns(llast(keys), TextDatumGetCString(keyrings.values[i]),
							  DatumGetInt64(epochs.values[i]), TextDatumGetCString(ids.values[i])))
			ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE), errmsg("this names no key"));
	}
	set_oldest_keys(schema, keys);

	const char *writer = wait_for_writers(relations_with_ciphertext(schema, GetLatestSnapshot()));

	if (writer != NULL)
		ereport(ERROR, errcode(ERRCODE_LOCK_NOT_AVAILABLE), errmsg("%s", writer));
	PG_RETURN_VOID();
}
