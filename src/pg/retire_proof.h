/*
 * The proof of a retirement has four steps.  Each column that lacks a fence gets one.  The key is
 * set as the keyring's oldest, so that the fences refuse earlier keys.  The transactions that were
 * writing by then are waited for.  Then the values are counted, and only a count of none commits
 * the key.
 *
 * From then on a validated fence is proof by itself, as a fixed one always is, and only the tables
 * without one are waited for and counted.
 *
 * Several names share the steps.  If the count finds a value of one, the keys of all are rolled
 * back, and the others take the last three steps again.
 */
#ifndef UEPG_RETIRE_PROOF_H
#define UEPG_RETIRE_PROOF_H

#include "tables/fence_job.h"

#include "catalog/history.h"

/* A name whose earlier keys are to be retired. */
typedef struct retiree
{
	const char *name;
	ue_key_name key; /* the current one */
	/* What stands in the way of this name alone, as sentences. */
	List *problems;
	/* For the history. */
	int64 event;
	event_counts found; /* by the last count */
} retiree;

typedef struct retirement
{
	fence_job job;
	/* Those that have not been left out.  The job has their keys. */
	List *retirees;
	List *left_out;
	/* Then a name's own problem leaves that name out.  Otherwise it is the job's, and an error. */
	bool goes_on_without;
	const char *subject; /* for messages: the name in quotes, or "these names" */
	const char *action;  /* for the history */
	void (*work)(struct retirement *r);
	bool trust_foreign;
	chosen_tables counted;
	bool fences_prove; /* so a table that has them is not read */
	bool fences_stand; /* on each table of the caller's */
} retirement;

const char *as_lines(const List *sentences);
void add_problem_of(retirement *r, retiree *one, const char *problem);
/* Then the others go on without it. */
void leave_out(retirement *r, retiree *one);
bool any_name_has_problems(const retirement *r);
void fail_on_problems(const retirement *r);
void record_success(const retirement *r);

/*
 * Each is the work of a transaction, takes the retirement, and throws if a value may be left.  The
 * first does not throw for a problem that only leaves a name out.
 */
void look_for_old_values(void *argument);
/* The last three steps. */
void conclude(void *argument);

#endif
