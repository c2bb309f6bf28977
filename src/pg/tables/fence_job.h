/*
 * Putting up the fences that a retirement lacks, and taking down those it does not need.  Each
 * table gets a transaction of its own, which is tried again for a while if the table is locked.  A
 * table that needs no change is not locked.
 *
 * Locks.  Each change first takes ShareUpdateExclusiveLock, which stops no reader or writer, and so
 * may wait until autovacuum gives way.  Adding and dropping then need AccessExclusiveLock, on the
 * table and its descendants; they wait for each only briefly, since everyone else queues behind.
 */
#ifndef UEPG_FENCE_JOB_H
#define UEPG_FENCE_JOB_H

#include "fence.h"
#include "writers.h"

typedef struct fence_job
{
	Oid schema;
	MemoryContext memory; /* survives commits */
	fence wanted;
	List *keys; /* that are to be their keyrings' oldest.  A fixed fence is for one alone. */
	/* OIDs, each parent before its children.  The second are the caller's that lack a fence. */
	List *tables;
	List *unfenced;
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

typedef enum fence_choice
{
	UNPROVED_FENCES, /* this job's, and the fixed ones that a crash has left unvalidated */
	SUPERSEDED_FENCES,
	FIXED_FENCES /* all of the keyrings */
} fence_choice;

/* These run between transactions.  They pass over other roles' tables, except for FIXED_FENCES. */
void add_fences(fence_job *job);
void validate_fences(fence_job *job);
void drop_fences(fence_job *job, fence_choice which);

#endif
