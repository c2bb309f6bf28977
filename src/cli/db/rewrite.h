/*
 * Passing a column's values through this process: fetch a batch, convert it, store it.
 *
 * No row is locked while a value is here.  A row is named by its table's file, its ctid and its
 * xmin, which together are one version of it; so a result is stored only in the very row that it
 * was made from, and no write is lost.  A row that has changed or is locked is passed by, and stays
 * pending.
 */
#ifndef UE_CLI_DB_REWRITE_H
#define UE_CLI_DB_REWRITE_H

#include "io/meter.h"
#include "options.h"
#include "premises.h"

/* Each but the value has no data if it is NULL.  A zero byte follows each. */
typedef struct fetched_row
{
	ue_bytes value;
	ue_bytes context;
	ue_bytes tenant;
} fetched_row;

/* The result stays valid until the next call.  Returns NULL, or why the value is refused. */
typedef const char *(*value_converter)(ue_bytes *result, const fetched_row *row, void *argument);

/* A harmless refusal that is not shown, since its tenant is named instead. */
#define LACKS_KEY ""

typedef struct rewrite
{
	const premises *premises;
	const char *column; /* for messages */
	/* SQL, for a reading: which rows need work, and the value and context of one, as bytea. */
	const char *pending;
	const char *value;
	const char *context;
	const char *tenant; /* the same; may be NULL */
	/* With more than one group, SQL for a reading: a row's.  A pass takes one group at a time. */
	const char *group;
	int n_groups;
	/* If not NULL, SQL for a reading: why a row's value is refused, or NULL. */
	const char *refusal;
	/* SQL that sets the columns of "t", given "v.value", a bytea. */
	const char *assignments;
	/* If not NULL, SQL for a reading that must hold of each v.value, and what it means if not. */
	const char *requirement;
	const char *if_unmet;
	const char *if_refused; /* what to do if the server refuses a batch */
	value_converter convert;
	void *argument;
	/* The converter sets it if its refusal gives nothing away.  That row is then passed by. */
	bool refusal_is_harmless;
	/* A batch has about this much of values, at most. */
	size_t batch_bytes;
	uint32_t batch_size;
	uint32_t max_rate; /* 0 for none */
	/* Whether pending rows are so few that they are best looked for in a whole table at once. */
	bool is_sparse;
	meter progress;
	int64_t written;
	int passes;
	int64_t refused; /* in the last pass.  The first pass names those rows. */
	int64_t named;
} rewrite;

#define TAKES_REWRITE                                                                              \
	(TAKES_KEY | TAKES(OPT_TENANTS) | TAKES(OPT_TENANT_COLUMN) | TAKES(OPT_TABLE) |                \
	 TAKES(OPT_COLUMN) | TAKES(OPT_DATABASE) | TAKES(OPT_BATCH_SIZE) | TAKES(OPT_MAX_RATE) |       \
	 TAKES(OPT_DRY_RUN))
/* A rewrite takes only one -d. */
#define ONE_DATABASE_HELP "a database's name or connection string (default: the PG* variables)"

/* Checks the options, connects, and finds the table, which becomes the first premise. */
rewrite rewrite_from(const options *given, premises *p);
/*
 * Goes over the tables once, or until it has found more than the limit.  Returns how many rows it
 * found pending.  It dies on any error but a lock's, which fails the transaction if there is one.
 */
int64_t rewrite_pass(rewrite *job, int64_t limit);
/* SQL after which ue_rotating() is true for this transaction's updates of the table. */
char *declaring_own_writes(const database *db, const char *oid);

#endif
