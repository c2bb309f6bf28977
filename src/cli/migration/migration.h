/*
 * Turning a live column into ciphertext, or back.
 *
 * Beside the column stand its converted copy, and a witness: the value and context that the copy
 * was made from.  A row is pending while the two differ.  So a copy that any write has made stale
 * shows, with no trigger to bypass, and those columns are all the state that there is.
 */
#ifndef UE_CLI_MIGRATION_H
#define UE_CLI_MIGRATION_H

#include "db/rewrite.h"
#include "keys/keyfile.h"

#define TAKES_MIGRATION                                                                            \
	(TAKES_REWRITE | TAKES(OPT_CONTEXT) | TAKES(OPT_CONTEXT_COLUMN) | TAKES(OPT_FINISH) |          \
	 TAKES(OPT_ABANDON))

typedef enum direction
{
	TO_CIPHERTEXT,
	TO_PLAINTEXT
} direction;

/* Returns the exit status. */
int migrate_column(const options *given, direction way);

/* A name that the job makes from the column's. */
typedef struct own_name
{
	const char *name;
	const char *quoted;
} own_name;

typedef struct migration
{
	const options *given;
	direction way;
	rewrite fill;
	column source;
	column context; /* has no name without --context-column */
	ue_bytes fixed_context;
	own_name copy;
	own_name witness;
	own_name context_witness;
	/* Two constraints. */
	own_name not_null;
	own_name label_pin;
	const char *copy_type;           /* with its modifier, for a reading */
	const char *copy_type_qualified; /* without, for any search path */
	bool plain_is_bytea;
	/* The options that the copy depends on.  It is the copy's comment. */
	const char *description;
	ue_mode mode;
	const char *label; /* NULL without --search */
	const ue_keyset *keyset;
	handles *keys;
	handles *converted;
	handles *reopened;
	int64_t checked_copy; /* the number of the column that check_copies() read */
	bool checks_each_value;
} migration;

#define DESCRIPTION_START "A copy in the making, by ue "
#define WITNESS_PREFIX "ue_old_"
#define CONTEXT_WITNESS_PREFIX "ue_context_"

/* job.c */
void name_columns(migration *m);
void choose_context(migration *m);
void choose_plain_type(migration *m);
const char *describe_job(const migration *m, const char *keyring);
/* The description of the job that has begun on the column, or NULL. */
const char *find_job(const migration *m);
void refuse_orphaned_job(const migration *m);

/* convert.c */
void prepare_conversion(migration *m, const keyfile *file, const char *key_id);
/* Dies if SQL can tell that a value cannot be converted.  Returns how many are pending. */
int64_t survey_values(const migration *m, bool has_begun);
/* SQL that is true unless the column's value has the job's label, or is NULL. */
const char *lacks_label(const migration *m, const char *quoted);
/* For a column of ciphertexts.  NULL if the key file and the options fit it. */
const char *why_first_value_fails(const migration *m, const keyfile *file, const char *keyring);
/* Dies unless every copy matches its witness.  Returns how many there are. */
int64_t check_copies(migration *m);

/* bound.c, after prepare_conversion() */
void refuse_if_context_of_others(const migration *m);

/* swap.c: all that alters the table, each step in a short transaction. */
void add_copy(migration *m);
void drop_copy(migration *m);
void index_pending_rows(const migration *m);
void swap_columns(migration *m);
void restore_not_null(migration *m);
void validate_label_pin(const migration *m);

#endif
