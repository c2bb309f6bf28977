/* The one way to keep several connections at work at once.  One that fails stops no other. */
#ifndef UE_CLI_DB_ERRANDS_H
#define UE_CLI_DB_ERRANDS_H

#include "query.h"

/* One connection's work. */
typedef struct errand
{
	database *db;
	/* For several statements.  send_next() returns false if it has sent no further one. */
	bool (*send_next)(struct errand *e);
	void (*receive)(struct errand *e, const rows *result);
	void *argument;
	/* For one statement: its result, unless it has failed. */
	rows *result;
	bool failed; /* which it has said */
	bool is_busy;
} errand;

/* Sends the statement. */
errand errand_of(database *db, query q);
/* Until all have ended.  meanwhile() may be NULL; it is called ten times a second, or more. */
void run_errands(errand *errands, size_t count, void (*meanwhile)(void *), void *argument);

#endif
