/*
 * Turning live columns of one table into ciphertext, or back.
 *
 * Beside a column stand its converted copy, and a witness: the value, context and tenant that
 * the copy was made from.  A row is pending while the two differ.  So a copy that any write has
 * made stale shows, with no trigger to bypass.  Those columns and the job's record are all the
 * state there is.
 */
#ifndef UE_CLI_MIGRATION_H
#define UE_CLI_MIGRATION_H

#include "db/column_record.h"
#include "db/current_keys.h"
#include "db/obstacles.h"

#define TAKES_MIGRATION                                                                            \
	(TAKES_REWRITE | TAKES_SEVERAL_COLUMNS | TAKES(OPT_CONTEXT) | TAKES(OPT_CONTEXT_COLUMN) |      \
	 TAKES(OPT_FINISH) | TAKES(OPT_ABANDON))

typedef enum direction
{
	TO_CIPHERTEXT,
	TO_PLAINTEXT
} direction;

/* Returns the exit status. */
int migrate_columns(const options *given, direction way);

/* One column's part. */
typedef struct conversion
{
	struct migration *of;
	column source;
	/* What the options ask for.  Until the job has begun, its added columns have only names. */
	column_record job;
	/* Of an encrypted source, if it has one. */
	column_record earlier;
	const char *given_type; /* NULL without --type */
	const char *copy_type;  /* without a modifier, for any search path */
	bool plain_is_bytea;
	bool has_begun;
	int64_t n_pending;
	rewrite fill;
} conversion;

typedef struct migration
{
	const options *given;
	direction way;
	database *db;
	const table *table;
	premises premises;
	/* Those that are still to convert come first. */
	conversion *columns;
	size_t n_columns;
	size_t n_due;
	current_keys keys;
	handles *converted;
	handles *reopened;
	bool checks_each_value;
} migration;

/* NOLINTNEXTLINE(bugprone-macro-parentheses): it is a declaration */
#define FOR_EACH_DUE(c, m) for (conversion *c = (m)->columns; c < (m)->columns + (m)->n_due; c++)

#define DESCRIPTION_START "A copy in the making, by ue "
#define OF_EACH_TENANT "of each tenant" /* in place of a keyring's id */
#define WITNESS_PREFIX "ue_old_"
#define CONTEXT_WITNESS_PREFIX "ue_context_"
#define TENANT_WITNESS_PREFIX "ue_tenant_"
#define LABEL_PREFIX "ue_label_"
#define NOT_NULL_PREFIX "ue_not_null_"
#define SNAPSHOT_GUARD_PREFIX "ue_swap_"

/* choice.c: what the options ask for. */
void choose_columns(migration *m, rewrite fill);
void choose_job(conversion *c);
/* Dies if an ORM's migration has recorded another context or label than the job's. */
void check_against_model(const conversion *c);
/* So columns that were copied with different options can be swapped together. */
bool takes_recorded_options(const migration *m);
/* The command line again, with this in place of --finish, --abandon and --dry-run. */
const char *same_command(const migration *m, const char *step);

/* job.c: what the table shows to have begun. */
typedef struct begun_job
{
	const char *description; /* NULL if there is no job */
	column_record record;    /* does not exist if version 1.1 began the job */
} begun_job;

begun_job find_job(const conversion *c);
/* The same, but it dies if that job has other options. */
begun_job find_own_job(const conversion *c);
/* Whether the job's columns still have the types that they need. */
bool job_fits(const conversion *c, const column_record *job);
void take_added_columns(conversion *c, const column_record *begun);
/* The options that a copy depends on.  It is the copy's comment. */
const char *describe_job(const conversion *c, const column_record *job);
void refuse_orphaned_job(const migration *m);
/* Only its name and quoted name are set. */
column own_name(const conversion *c, const char *prefix);
/* Quoted.  No table of the tree has it yet. */
const char *new_constraint_name(const conversion *c, const char *prefix);

/* convert.c: the values. */
void prepare_conversion(conversion *c);
/* Dies if SQL can tell that a value cannot be converted.  Returns how many are pending. */
int64_t survey_values(const conversion *c);
/* For a column of ciphertexts.  NULL if the key file and the options fit it. */
const char *why_first_value_fails(const conversion *c);
/* As rewrite_pass(), but again if tenants have signed up meanwhile. */
int64_t fill_pass(conversion *c, int64_t limit);
/* Dies if the last pass has left rows without a copy, for want of their keys. */
void require_every_key(const conversion *c);
/* Dies unless every copy matches its witness.  Returns how many there are. */
int64_t check_copies(const conversion *c);
/* SQL, for a reading: the column's plaintext, as it gets sealed. */
const char *plaintext_in(const conversion *c, const column *plain);

/* bound.c */
void refuse_if_context_of_others(const conversion *c);

/* folding.c.  The index is one that gets carried over. */
void refuse_collisions(const migration *m, const char *index_oid);

/* dependents.c: the views and indexes that are carried over, and what cannot be. */
typedef struct carrying
{
	obstacle_list obstacles;
	text names; /* of what is carried, each on a line of its own */
	/* Two scripts, for before and after the columns change. */
	text drops;
	text creations;
	const rows *views;
	const rows *indexes;
} carrying;

/* An array of the names of the columns that are still to convert. */
const char *source_names(const migration *m);
carrying plan_carrying(const migration *m);
void refuse_obstacles(const migration *m, const carrying *plan);
void check_folding(const migration *m, const carrying *plan);
/* An array of the views from the top down, and of the tables. */
const char *relations_to_lock(const migration *m, const carrying *plan, bool views_first);
bool has_index_to_build(const carrying *plan, bool unique_only);
void build_carried_indexes(const migration *m, const carrying *plan);
void index_pending_rows(const conversion *c);

/* copy.c: each is one short transaction. */
void add_copies(migration *m);
void drop_copies(migration *m);
void keep_copies_fresh(migration *m);
/* A script that drops this column, and the job's witnesses and triggers. */
const char *dropping(const conversion *c, const column_record *job, const column *dropped);

/* trial.c, in the transaction that adds the copies. */
void try_writes(const migration *m);

/* swap.c */
void swap_columns(migration *m);
/* settle.c: what follows the swap, and so may be left undone by a run that was stopped. */
void settle(migration *m);

#endif
