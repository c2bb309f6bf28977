/*
 * CALL ue_retire and ue_unretire.  The proof is PostgreSQL's own: adding a CHECK waits for every
 * transaction that has written to the table, and validating it reads every row.
 */
#include "tables/fence.h"

#include "miscadmin.h"
#include "storage/lmgr.h"
#include "storage/proc.h"
#include "utils/builtins.h"
#include "utils/inval.h"
#include "utils/lsyscache.h"
#include "utils/snapmgr.h"
#include "utils/timestamp.h"

#include "base/extension.h"
#include "catalog/keys.h"
#include "tables/rows.h"
#include "base/transaction.h"

/* A table that stays locked for this long fails the call. */
#define LOCK_SECONDS 10
#define PAUSE_SECONDS 0.2
#define MAX_PLACES_LISTED 20

typedef struct retirement
{
	Oid schema;
	MemoryContext memory; /* survives commits */
	const char *name;
	bool trust_foreign;
	/* The name's current key, and a fence at it. */
	ue_key_name key;
	ue_key_label label;
	fence wanted;
	List *tables;
	/* The table that the current step works on. */
	Oid relation;
	/* The constraints that this call added, and what stands in the way. */
	List *added;
	List *problems;
} retirement;

typedef bool (*fence_filter)(const retirement *r, const fence *f);

static void
add_problem(retirement *r, const char *problem)
{
	MemoryContext step = MemoryContextSwitchTo(r->memory);

	r->problems = lappend(r->problems, pstrdup(problem));
	MemoryContextSwitchTo(step);
}

static void
fail_on_problems(const retirement *r)
{
	StringInfoData detail;
	ListCell *cell;

	if (r->problems == NIL)
		return;
	initStringInfo(&detail);
	foreach (cell, r->problems)
		if (foreach_current_index(cell) < MAX_PLACES_LISTED)
			appendStringInfo(&detail, "%s%s", detail.len > 0 ? "\n" : "",
							 (const char *) lfirst(cell));
	if (list_length(r->problems) > MAX_PLACES_LISTED)
		appendStringInfo(&detail, "\nThere are %d more; ue_status() shows every column.",
						 list_length(r->problems) - MAX_PLACES_LISTED);
	ereport(
		ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
		errmsg("cannot prove that the earlier keys of \"%s\" are unused", r->name),
		errdetail("%s", detail.data),
		errhint(
			"Keep the old keys. Finish the rotation, deal with what is listed, and retire again."));
}

typedef struct table_step
{
	retirement *r;
	void (*work)(retirement *);
	const char *name;
} table_step;

static void
run_table_step(void *argument)
{
	table_step *step = argument;

	if (get_rel_name(step->r->relation) != NULL)
		step->work(step->r);
}

static void
note_error(void *argument)
{
	table_step *step = argument;

	add_problem(step->r, psprintf("Table %s %s", table_name(step->r->relation), step->name));
}

/* Each table gets a transaction of its own, tried again while the table is locked. */
static void
for_each_table(retirement *r, void (*work)(retirement *), const char *failed)
{
	ListCell *cell;

	foreach (cell, r->tables)
	{
		TimestampTz until = GetCurrentTimestamp() + LOCK_SECONDS * USECS_PER_SEC;
		table_step step = {r, work};
		const ErrorData *error;

		r->relation = lfirst_oid(cell);
		while ((error = step_try(run_table_step, &step)) != NULL && error_is_transient(error) &&
			   GetCurrentTimestamp() < until)
			pause_for(PAUSE_SECONDS);
		if (error == NULL)
			continue;
		step.name = error_is_transient(error)
						? psprintf("%s: another transaction keeps it locked.", failed)
						: psprintf("%s: %s", failed, error_summary(error));
		step_run(note_error, &step);
	}
}

/* This lock stops no reader or writer, so it can wait until autovacuum gives way. */
static void
lock_against_maintenance(const retirement *r)
{
	if (!caller_owns(r->relation))
		aclcheck_error(ACLCHECK_NOT_OWNER, OBJECT_TABLE, get_rel_name(r->relation));
	step_wait_at_most(Min(DeadlockTimeout, INT_MAX / 2) + 1000);
	LockRelationOid(r->relation, ShareUpdateExclusiveLock);
	step_wait_briefly();
}

static List *
own_fences(const retirement *r)
{
	return fences_of(r->schema, r->relation, r->label.keyring);
}

static bool
is_current(const retirement *r, const fence *f)
{
	return f->epoch == r->key.epoch && strcmp(f->key_id, r->label.id) == 0;
}

static bool
has_current_fence(const retirement *r, AttrNumber column)
{
	ListCell *cell;

	foreach (cell, own_fences(r))
		if (((fence *) lfirst(cell))->column == column && is_current(r, lfirst(cell)))
			return true;
	return false;
}

static void
drop_fences(const retirement *r, fence_filter unwanted)
{
	ListCell *cell;

	foreach (cell, own_fences(r))
	{
		if (unwanted(r, lfirst(cell)))
		{
			lock_against_maintenance(r);
			fence_drop(r->relation, lfirst(cell));
		}
	}
}

/* One that is not validated was left by a crash. */
static bool
is_unproved(const retirement *r, const fence *f)
{
	return !f->validated || list_member_oid(r->added, f->constraint);
}

static bool
is_superseded(const retirement *r, const fence *f)
{
	return f->epoch < r->key.epoch;
}

static bool
is_any(const retirement *r, const fence *f)
{
	return true;
}

static void
drop_unproved(retirement *r)
{
	drop_fences(r, is_unproved);
}

static void
drop_superseded(retirement *r)
{
	drop_fences(r, is_superseded);
}

static void
drop_all(retirement *r)
{
	drop_fences(r, is_any);
}

typedef struct old_values
{
	const retirement *r;
	const encrypted_table *table;
	int64 *counts;
} old_values;

static void
count_if_old(const found_value *value, void *argument)
{
	old_values *old = argument;

	old->counts[value->column - old->table->columns] +=
		fence_excludes(&old->r->wanted, &value->header.key);
}

static void
look_for_old_values(retirement *r)
{
	encrypted_table *table = table_open_encrypted(r->schema, r->relation, AccessShareLock);

	if (table == NULL)
		return;

	old_values old = {r, table, palloc0(table->n_columns * sizeof(int64))};

	if (!caller_owns(r->relation))
		add_problem(
			r,
			psprintf("Table %s belongs to role \"%s\", and checking it needs that role's rights.",
					 table->name, GetUserNameFromId(table->owner, false)));
	else if (table_kind(table) == RELKIND_FOREIGN_TABLE && !r->trust_foreign)
		add_problem(r, psprintf("Table %s is foreign, and can be fenced only on its own server. "
								"Retire there, then here with trust_foreign => true.",
								table->name));
	else
		scan_values(table, ALL_BLOCKS, ALL_ROWS, count_if_old, &old);
	for (int i = 0; i < table->n_columns; i++)
		if (old.counts[i] > 0)
			add_problem(
				r, psprintf("Column %s of %s holds %lld %s under earlier or stray keys.%s",
							quote_identifier(table->columns[i].name), table->name,
							(long long) old.counts[i], old.counts[i] == 1 ? "value" : "values",
							table_kind(table) == RELKIND_MATVIEW ? " Refresh the materialized view."
																 : ""));
	table_close_encrypted(table);
}

static void
add_fences(retirement *r)
{
	if (get_rel_relkind(r->relation) != RELKIND_RELATION)
		return;
	lock_against_maintenance(r);

	encrypted_table *table = table_open_encrypted(r->schema, r->relation, AccessShareLock);
	ListCell *cell;

	if (table == NULL)
		return;
	/* ALTER TABLE refuses a table that is open, and the list of columns is a copy. */
	table_close_encrypted(table);
	for (int i = 0; i < table->n_columns; i++)
		if (!has_current_fence(r, table->columns[i].number))
			fence_add(r->schema, r->relation, table->columns[i].name, &r->wanted);

	List *fences = own_fences(r);

	MemoryContextSwitchTo(r->memory);
	foreach (cell, fences)
		if (!((fence *) lfirst(cell))->validated)
			r->added = lappend_oid(r->added, ((fence *) lfirst(cell))->constraint);
}

static void
validate_fences(retirement *r)
{
	ListCell *cell;

	foreach (cell, own_fences(r))
	{
		if (!((fence *) lfirst(cell))->validated)
		{
			lock_against_maintenance(r);
			fence_validate(r->relation, lfirst(cell));
		}
	}
}

/* What takes no fence is read once more, now that nothing can feed it old values. */
static void
confirm_table(retirement *r)
{
	if (get_rel_relkind(r->relation) == RELKIND_MATVIEW && caller_owns(r->relation))
	{
		/* Waits for a REFRESH, and then must see what that wrote. */
		LockRelationOid(r->relation, ShareLock);
		PushActiveSnapshot(GetLatestSnapshot());
		look_for_old_values(r);
		PopActiveSnapshot();
		return;
	}
	if (get_rel_relkind(r->relation) != RELKIND_RELATION)
	{
		look_for_old_values(r);
		return;
	}

	encrypted_table *table = table_open_encrypted(r->schema, r->relation, AccessShareLock);

	for (int i = 0; table != NULL && i < table->n_columns; i++)
		if (!has_current_fence(r, table->columns[i].number))
			add_problem(r, psprintf("Column %s of %s was added meanwhile.",
									quote_identifier(table->columns[i].name), table->name));
	if (table != NULL)
		table_close_encrypted(table);
}

static void
find_tables(void *argument)
{
	retirement *r = argument;
	List *tables = tables_find(r->schema, NULL);

	MemoryContextSwitchTo(r->memory);
	r->tables = list_copy(tables);
}

/* In this order, a table that is committed in between is seen by the second look. */
static void
find_tables_in_flight_too(void *argument)
{
	if (tables_are_being_added(((retirement *) argument)->schema))
		add_problem(
			argument,
			"An open transaction is creating or altering a table that may hold ciphertexts.");
	AcceptInvalidationMessages();
	InvalidateCatalogSnapshot();
	find_tables(argument);
}

static void
prove(retirement *r)
{
	/* A fence that fails refuses updates of the old rows while it stands, so look first. */
	for_each_table(r, look_for_old_values, "could not be read");
	fail_on_problems(r);
	for_each_table(r, add_fences, "could not be fenced");
	fail_on_problems(r);
	for_each_table(r, validate_fences,
				   "got a value under an earlier or stray key meanwhile, or could not be checked");
	fail_on_problems(r);
	step_run(find_tables_in_flight_too, r);
	for_each_table(r, confirm_table, "could not be read");
	fail_on_problems(r);
}

static void
warn_of_problems(retirement *r)
{
	ListCell *cell;

	foreach (cell, r->problems)
		ereport(WARNING, errmsg("a fence of \"%s\" could not be removed", r->name),
				errdetail("%s", (const char *) lfirst(cell)),
				errhint("Calling ue_retire again removes it."));
	r->problems = NIL;
}

static void
remove_fences(retirement *r, void (*drop)(retirement *))
{
	r->problems = NIL;
	for_each_table(r, drop, "could not be altered");
}

static void
retire(retirement *r)
{
	remove_fences(r, drop_unproved);
	fail_on_problems(r);
	PG_TRY();
	{
		prove(r);
	}
	PG_CATCH();
	{
		/* Each step has rolled its own work back, so the transaction is still sound. */
		MemoryContextSwitchTo(r->memory);

		ErrorData *error = CopyErrorData();

		FlushErrorState();
		remove_fences(r, drop_unproved);
		warn_of_problems(r);
		ReThrowError(error);
	}
	PG_END_TRY();
	remove_fences(r, drop_superseded);
	warn_of_problems(r);
}

static void
unretire(retirement *r)
{
	remove_fences(r, drop_all);
	if (r->problems != NIL)
		ereport(ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				errmsg("could not lift every fence of \"%s\"", r->name),
				errdetail("%s", (const char *) linitial(r->problems)));
}

static void
read_key(void *argument)
{
	retirement *r = argument;

	r->key = registry_owned_key(r->schema, r->name);
	r->label = ue_label(&r->key);
	r->wanted = (fence){.keyring = r->label.keyring, .key_id = r->label.id, .epoch = r->key.epoch};
}

/* Two calls for one keyring would take each other's new fences for leftovers. */
static void
run_alone(FunctionCallInfo fcinfo, const char *procedure, void (*work)(retirement *),
		  bool trust_foreign)
{
	retirement *r = palloc0(sizeof *r);
	uint64 lock;

	require_argument(fcinfo, 0, "name");
	r->name = text_to_cstring(PG_GETARG_TEXT_PP(0));
	r->schema = extension_schema(fcinfo);
	r->trust_foreign = trust_foreign;
	steps_begin(fcinfo, procedure);
	r->memory = CurrentMemoryContext;
	step_run(read_key, r);
	memcpy(&lock, r->key.keyring, sizeof lock);
	while (!advisory_try_lock(lock))
		pause_for(PAUSE_SECONDS);
	PG_TRY();
	{
		step_run(read_key, r);
		step_run(find_tables, r);
		work(r);
	}
	PG_FINALLY();
	{
		advisory_unlock(lock);
	}
	PG_END_TRY();
	steps_end();
}

PG_FUNCTION_INFO_V1(uepg_retire);

Datum
uepg_retire(PG_FUNCTION_ARGS)
{
	run_alone(fcinfo, "ue_retire", retire, !PG_ARGISNULL(1) && PG_GETARG_BOOL(1));
	PG_RETURN_VOID();
}

PG_FUNCTION_INFO_V1(uepg_unretire);

Datum
uepg_unretire(PG_FUNCTION_ARGS)
{
	run_alone(fcinfo, "ue_unretire", unretire, false);
	PG_RETURN_VOID();
}
