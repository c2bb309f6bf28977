/*
 * The proof of a retirement has four steps.  Each column that lacks a fence gets one.  The key is
 * set as the keyring's oldest, so that the fences refuse earlier keys.  The transactions that were
 * writing by then are waited for.  Then the values are counted, and only a count of none commits
 * the key.
 *
 * From then on a validated fence is proof by itself, as a fixed one always is, and only the tables
 * without one are waited for and counted.
 */
#ifndef UEPG_RETIRE_PROOF_H
#define UEPG_RETIRE_PROOF_H

#include "tables/fence_job.h"

#include "catalog/history.h"

typedef struct retirement
{
	fence_job job;
	const char *name;
	bool trust_foreign;
	chosen_tables counted;
	const ue_key_name *key; /* the name's current one */
	bool fences_prove;      /* so a table that has them is not read */
	bool fences_stand;      /* on each table of the caller's */
	/* For the history. */
	const char *action;
	int64 event;
	event_counts found; /* by the last count */
} retirement;

const char *as_lines(const List *sentences);
void fail_on_problems(const retirement *r);

/* Each is the work of a transaction, takes the retirement, and throws if a value may be left. */
void look_for_old_values(void *argument);
/* The last three steps. */
void conclude(void *argument);

#endif
