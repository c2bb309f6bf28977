/*
 * Putting up and taking down one keyring's fences, over the whole database.  Each table gets a
 * transaction of its own, which is tried again for a while if the table is locked.
 *
 * Locks.  Each change first takes ShareUpdateExclusiveLock, which stops no reader or writer, and so
 * may wait until autovacuum gives way.  Adding and dropping then need AccessExclusiveLock, on the
 * table and its descendants; they wait for each only briefly, since everyone else queues behind.
 */
#ifndef UEPG_FENCE_JOB_H
#define UEPG_FENCE_JOB_H

#include "fence.h"

/* A table that stays locked for this long is given up on. */
#define RETIRE_LOCK_SECONDS 10

typedef struct fence_job
{
	Oid schema;
	MemoryContext memory; /* survives commits */
	fence wanted;
	/* OIDs, each parent before its children. */
	List *tables;
	List *aggregates; /* the OIDs of the tables behind TimescaleDB's continuous ones */
	/* The constraints that were put up, and what went wrong, as sentences. */
	List *added;
	List *problems;
} fence_job;

/* These two run within a transaction. */
void fence_job_find_tables(fence_job *job);
void fence_job_add_problem(fence_job *job, const char *problem);
#define add_problem(job, ...) fence_job_add_problem(job, psprintf(__VA_ARGS__))
/* Such a table takes no fence, and gets its values from others that do. */
bool is_materialized(const fence_job *job, const encrypted_table *table);
/* Whether each of its columns has the wanted fence, validated. */
bool is_fully_fenced(const fence_job *job, const encrypted_table *table);

typedef enum fence_choice
{
	UNPROVED_FENCES, /* this job's, and those that a crash has left unvalidated */
	SUPERSEDED_FENCES,
	ALL_FENCES
} fence_choice;

/* These run between transactions.  They pass over other roles' tables, except for ALL_FENCES. */
void add_fences(fence_job *job);
void validate_fences(fence_job *job);
void drop_fences(fence_job *job, fence_choice which);

#endif
