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

/* Without the event trigger of version 1.1, an inherited one would make ATTACH PARTITION fail. */
static bool
can_pass_fence_on(const fence_job *job, Oid relation)
{
	return extension_is_updated(job->schema) && caller_owns_descendants(relation);
}

static bool
can_take_fence(const fence_job *job, Oid relation)
{
	char kind = get_rel_relkind(relation);

	return kind == RELKIND_PARTITIONED_TABLE ? can_pass_fence_on(job, relation)
											 : kind == RELKIND_RELATION && caller_owns(relation);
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
	job->tables = job->unfenced = NIL;
	foreach_ptr (const encrypted_table, table, tables)
	{
		if (list_member_oid(chunks, table->oid) || is_materialized(job, table))
			continue;
		job->tables = lappend_oid(job->tables, table->oid);
		if (can_take_fence(job, table->oid) && !is_fully_fenced(table, &job->wanted))
			job->unfenced = lappend_oid(job->unfenced, table->oid);
	}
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
		failed = w->job->wanted.is_fixed
					 ? "got a value under an earlier or unpublished key meanwhile"
					 : "holds a value under a retired key, of this or another keyring";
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

/* The job's key of a fixed fence's keyring, or NULL. */
static const ue_key_name *
key_beside(const fence_job *job, const fence *f)
{
	foreach_ptr (const ue_key_name, key, job->keys)
		if (f->is_fixed && ue_same_keyring(&f->key, key))
			return key;
	return NULL;
}

/* All but the fixed ones of other keyrings. */
static List *
own_fences(const fence_job *job, Oid relation)
{
	List *fences = fences_of(job->schema, relation);
	List *own = NIL;

	foreach_ptr (fence, f, fences)
		if (!f->is_fixed || key_beside(job, f) != NULL)
			own = lappend(own, f);
	return own;
}

static bool
has_wanted_fence(const fence_job *job, const List *fences, AttrNumber column)
{
	foreach_ptr (const fence, f, fences)
		if (f->column == column && fences_are_alike(f, &job->wanted))
			return true;
	return false;
}

static void
add_to_table(void *argument)
{
	const table_work *w = argument;
	fence_job *job = w->job;
	fence wanted = job->wanted;

	if (!can_take_fence(job, w->relation))
		return;
	wanted.inheritable = can_pass_fence_on(job, w->relation);
	lock_against_maintenance(w->relation);

	const encrypted_table *table =
		lock_encrypted_table(job->schema, w->relation, ShareUpdateExclusiveLock);
	List *fences = own_fences(job, w->relation);

	for (int i = 0; table != NULL && i < list_length(table->columns); i++)
		if (!has_wanted_fence(job, fences, column_at(table, i)->number))
			(void) fence_add(job->schema, w->relation, column_at(table, i)->name, &wanted);
	fences = own_fences(job, w->relation);
	MemoryContextSwitchTo(job->memory);
	foreach_ptr (const fence, f, fences)
		if (!f->validated)
			job->added = lappend_oid(job->added, f->constraint);
}

void
add_fences(fence_job *job)
{
	foreach_oid (relation, job->unfenced)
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
	for (int i = list_length(job->unfenced) - 1; i >= 0 && job->problems == NIL; i--)
		try_on_table(&(table_work){job}, list_nth_oid(job->unfenced, i), validate_table,
					 "could not be checked");
}

/* The wanted fence replaces an earlier fixed one, and a parent's fence replaces a child's own. */
static bool
is_superseded(const fence_job *job, const List *fences, const fence *f)
{
	const ue_key_name *key = key_beside(job, f);

	foreach_ptr (const fence, other, fences)
		if (other->column == f->column && other->validated &&
			fences_are_alike(other, &job->wanted) &&
			(fences_are_alike(f, other) ? other->inherited
										: key != NULL && f->key.epoch <= key->epoch))
			return true;
	return false;
}

/* A lasting fence serves all keyrings, so one that is not validated may be another job's. */
static bool
is_unproved(const fence_job *job, const fence *f)
{
	bool is_added = list_member_oid(job->added, f->constraint);

	return f->is_fixed ? is_added || !f->validated : is_added && !f->validated;
}

static bool
is_chosen(const table_work *w, const List *fences, const fence *f)
{
	if (w->which == FIXED_FENCES)
		return f->is_fixed;
	return (w->which == SUPERSEDED_FENCES ? is_superseded(w->job, fences, f)
										  : is_unproved(w->job, f)) &&
		   (f->inheritable ? caller_owns_descendants(w->relation) : caller_owns(w->relation));
}

static void
drop_from_table(void *argument)
{
	const table_work *w = argument;
	List *fences = own_fences(w->job, w->relation);

	foreach_ptr (const fence, f, fences)
	{
		/* An inherited one goes with its parent's. */
		if (f->inherited || !is_chosen(w, fences, f))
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
