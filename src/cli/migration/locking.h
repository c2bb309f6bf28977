/*
 * Altering the table.  Whoever waits for its exclusive lock holds up everyone who comes later, so
 * each wait is short, and is tried again.  Before it comes a lock that stops no reader or writer,
 * and that can wait until autovacuum gives way.
 */
#ifndef UE_CLI_MIGRATION_LOCKING_H
#define UE_CLI_MIGRATION_LOCKING_H

#include "migration.h"

#define PATIENCE_SECONDS 30
#define LONGEST_WAIT_SECONDS 0.4

typedef struct locked_step
{
	migration *m;
	const char *action;
	/* Each returns whether to go on.  If not, the transaction is rolled back and tried again. */
	bool (*prepare)(struct locked_step *step); /* before each try; may be NULL */
	bool (*work)(struct locked_step *step);
	/* If not NULL, an array of relations whose locks commit_and_go_on() keeps. */
	const char *kept;
	/* If a try has failed for another reason than a lock: that, with a hint. */
	const char *setback;
	int setbacks;
	int tries;           /* that have failed */
	const char *schemas; /* their versions when the table was locked */
} locked_step;

/* The migration's premises hold when the work begins. */
void with_table_locked(locked_step *step);
/* Commits the work so far, and begins another such transaction. */
bool commit_and_go_on(locked_step *step);
/* The names of types and roles were written for the search path that this sets. */
bool try_ddl(const migration *m, const char *ddl);

#endif
