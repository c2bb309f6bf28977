#include "fence_job.h"

#include "catalog/pg_inherits.h"
#include "storage/lmgr.h"
#include "storage/proc.h"
#include "utils/lsyscache.h"
#include "utils/timestamp.h"

#include "base/execute.h"
#include "base/extension.h"
#include "base/transaction.h"
#include "catalog/timescale.h"
#include "inheritance.h"

#define PAUSE_SECONDS 0.2

typedef struct table_work
{
	fence_job *job;
	fence_choice which;
	Oid relation;
} table_work;

void
fence_job_add_problem(fence_job *job, const char *problem)
{
	MemoryContext caller = MemoryContextSwitchTo(job->memory);

	job->problems = lappend(job->problems, pstrdup(problem));
	MemoryContextSwitchTo(caller);
}

static int
compare_depths(const ListCell *a, const ListCell *b)
{
	const encrypted_table *left = lfirst(a);
	const encrypted_table *right = lfirst(b);
	int order = list_length(left->ancestors) - list_length(right->ancestors);

	return order != 0 ? order : (left->oid > right->oid) - (left->oid < right->oid);
}

bool
is_materialized(const fence_job *job, const encrypted_table *table)
{
	Oid topmost = table->ancestors != NIL ? llast_oid(table->ancestors) : table->oid;

	return table->kind == RELKIND_MATVIEW || list_member_oid(job->aggregates, topmost);
}

void
fence_job_find_tables(fence_job *job)
{
	List *tables = list_encrypted_tables(job->schema, ALL_TABLES, GetLatestSnapshot());
	/* TimescaleDB lets nobody alter them: each step reaches them through their hypertable. */
	List *chunks = timescale_chunks(GetLatestSnapshot());
	MemoryContext caller = MemoryContextSwitchTo(job->memory);

	list_sort(tables, compare_depths);
	job->aggregates = timescale_aggregates(GetLatestSnapshot());
	job->tables = NIL;
	foreach_ptr (const encrypted_table, table, tables)
		if (!list_member_oid(chunks, table->oid) && !is_materialized(job, table))
			job->tables = lappend_oid(job->tables, table->oid);
	MemoryContextSwitchTo(caller);
}

static void
try_on_table(table_work *w, Oid relation, work_function work, const char *failed)
{
	TimestampTz until = GetCurrentTimestamp() + RETIRE_LOCK_SECONDS * USECS_PER_SEC;
	const ErrorData *error;

	w->relation = relation;
	while ((error = transaction_try(work, w)) != NULL && error_is_transient(error) &&
		   GetCurrentTimestamp() < until)
		pause_for(PAUSE_SECONDS);
	if (error != NULL && error->sqlerrcode == ERRCODE_CHECK_VIOLATION)
		failed = "got a value under an earlier or unpublished key meanwhile";
	if (error != NULL)
		add_problem(w->job, "Table %s %s: %s", relation_name(relation), failed,
					error_is_transient(error) ? "another transaction keeps it locked."
											  : error_summary(error));
}

static void
lock_against_maintenance(Oid relation)
{
	if (!caller_owns(relation))
		aclcheck_error(ACLCHECK_NOT_OWNER, OBJECT_TABLE, relation_name(relation));
	transaction_wait_at_most(Min(DeadlockTimeout, INT_MAX / 2) + 1000);
	LockRelationOid(relation, ShareUpdateExclusiveLock);
	if (caller_owns_descendants(relation))
		(void) find_all_inheritors(relation, ShareUpdateExclusiveLock, NULL);
	transaction_wait_briefly();
}

static List *
own_fences(const fence_job *job, Oid relation)
{
	return fences_of(job->schema, relation, job->wanted.keyring);
}

static bool
has_wanted_fence(const fence_job *job, Oid relation, AttrNumber column, bool validated)
{
	foreach_ptr (const fence, f, own_fences(job, relation))
		if (f->column == column && f->epoch == job->wanted.epoch &&
			strcmp(f->key_id, job->wanted.key_id) == 0 && (f->validated || !validated))
			return true;
	return false;
}

bool
is_fully_fenced(const fence_job *job, const encrypted_table *table)
{
	for (int i = 0; i < list_length(table->columns); i++)
		if (!has_wanted_fence(job, table->oid, column_at(table, i)->number, true))
			return false;
	return table->kind != RELKIND_FOREIGN_TABLE;
}

static void
note_unvalidated(fence_job *job, Oid relation)
{
	List *fences = own_fences(job, relation);

	MemoryContextSwitchTo(job->memory);
	foreach_ptr (const fence, f, fences)
		if (!f->validated)
			job->added = lappend_oid(job->added, f->constraint);
}

static void
add_to_table(void *argument)
{
	const table_work *w = argument;
	char kind = get_rel_relkind(w->relation);
	fence wanted = w->job->wanted;

	if ((kind != RELKIND_RELATION && kind != RELKIND_PARTITIONED_TABLE) ||
		!caller_owns(w->relation))
		return;
	/* Without the event trigger of version 1.1, it would make ATTACH PARTITION fail. */
	wanted.inheritable =
		extension_is_updated(w->job->schema) && caller_owns_descendants(w->relation);
	if (kind == RELKIND_PARTITIONED_TABLE && !wanted.inheritable)
		return;
	lock_against_maintenance(w->relation);

	const encrypted_table *table =
		lock_encrypted_table(w->job->schema, w->relation, ShareUpdateExclusiveLock);

	for (int i = 0; table != NULL && i < list_length(table->columns); i++)
		if (!has_wanted_fence(w->job, w->relation, column_at(table, i)->number, false))
			(void) fence_add(w->job->schema, w->relation, column_at(table, i)->name, &wanted);
	note_unvalidated(w->job, w->relation);
}

void
add_fences(fence_job *job)
{
	foreach_oid (relation, job->tables)
		try_on_table(&(table_work){job}, relation, add_to_table, "could not be fenced");
}

static void
validate_table(void *argument)
{
	const table_work *w = argument;

	foreach_ptr (const fence, f, own_fences(w->job, w->relation))
	{
		if (!f->validated && caller_owns(w->relation))
		{
			lock_against_maintenance(w->relation);
			fence_validate(w->relation, f);
		}
	}
}

/* Children first, so that no transaction has to read a whole tree. */
void
validate_fences(fence_job *job)
{
	for (int i = list_length(job->tables) - 1; i >= 0 && job->problems == NIL; i--)
		try_on_table(&(table_work){job}, list_nth_oid(job->tables, i), validate_table,
					 "could not be checked");
}

static void
drop_from_table(void *argument)
{
	const table_work *w = argument;

	foreach_ptr (const fence, f, own_fences(w->job, w->relation))
	{
		bool may_drop =
			f->inheritable ? caller_owns_descendants(w->relation) : caller_owns(w->relation);
		bool is_chosen = w->which == SUPERSEDED_FENCES
							 ? f->epoch < w->job->wanted.epoch
							 : !f->validated || list_member_oid(w->job->added, f->constraint);

		/* An inherited one goes with its parent's. */
		if (f->inherited || (w->which != ALL_FENCES && (!may_drop || !is_chosen)))
			continue;
		lock_against_maintenance(w->relation);
		fence_drop(w->relation, f);
	}
}

void
drop_fences(fence_job *job, fence_choice which)
{
	foreach_oid (relation, job->tables)
		try_on_table(&(table_work){job, which}, relation, drop_from_table, "could not be altered");
}
