/*
 * What the database remembers of a conversion.  A record is a CHECK constraint that is always true:
 *
 *     ue_job_ssn     CHECK (true OR ROW(ssn, copy, witness [, id, its witness], facts) IS NULL)
 *     ue_record_ssn  CHECK (true OR ROW(ssn [, id], facts) IS NULL)
 *     ue_model_ssn   the same as the second
 *
 * With --tenant-column, the first also has that column and its witness, before the facts.
 *
 * The first stands while the job runs, and the second from the swap on.  An ORM's migration leaves
 * the third on a plain column, to say which context and label the application will use.  The facts
 * are a jsonb literal.  So PostgreSQL keeps the columns by identity through a rename and a dump,
 * lets only the owner change a record, and lets nobody do that while a write to the table is open.
 *
 * python/ue/_migrating.py writes the last two kinds.
 */
#ifndef UE_CLI_DB_COLUMN_RECORD_H
#define UE_CLI_DB_COLUMN_RECORD_H

#include "column.h"

#define JOB_PREFIX "ue_job_"
#define RECORD_PREFIX "ue_record_"
#define MODEL_PREFIX "ue_model_"

/* SQL, of a row "k" of pg_constraint. */
#define IS_RECORD                                                                                  \
	"(k.conname ~ '^ue_(job|record|model)_' AND k.conbin::text ~ '^[{]BOOLEXPR :boolop or :args "  \
	"[(][{]CONST ')"

typedef struct column_record
{
	bool exists;
	column context;            /* has no name if there is no context column */
	const char *fixed_context; /* "" if there is none */
	/* Of the plain column, as SQL.  The collation is NULL if it is the type's own. */
	const char *type;
	const char *collation;
	/* These two are not kept after the swap. */
	const char *label; /* NULL without --search */
	bool envelope;
	/* The rest is a job's alone.  No other job ever gets its copy's column number. */
	column copy;
	column witness;
	column context_witness;
	column tenant; /* has no name without --tenant-column */
	column tenant_witness;
	const char *command;
	const char *keyring;
} column_record;

/* The prefix says which kind. */
column_record read_record(const table *t, const column *c, const char *prefix);
/* The constraint's definition.  A record with a copy is a job's. */
const char *record_definition(const table *t, const column *c, const column_record *r);

#endif
