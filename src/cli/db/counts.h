/* A database's values, by column and key. */
#ifndef UE_CLI_DB_COUNTS_H
#define UE_CLI_DB_COUNTS_H

#include <string.h>

#include "connection.h"

/* A row of ue_survey(). */
typedef struct key_count
{
	const char *oid;
	const char *table; /* quoted and qualified, as is the column */
	const char *column;
	bool is_foreign;
	/* NULL in a row that names no key. */
	const char *keyring;
	const char *key_id;
	const char *published_as;
	int64_t epoch;
	int64_t n_values; /* -1 if it is unknown */
	int64_t updates_left;
	/* Both are -1 if they are unknown, as they are before version 1.2 of the SQL. */
	int64_t n_envelopes;
	int64_t n_rotated_envelopes;
	bool fenced;
	/* If the count is unknown only in that the table is closed to this role: the keyrings whose
	 * values are shown all the same, as an array. */
	const char *counted_keyrings;
	/* The server's reason, with what to do; NULL if there is none. */
	const char *why_not_counted;
	const char *why_not_rotated;
} key_count;

typedef struct value_counts
{
	database *db;
	database_list connections; /* which share the counting; the first is db */
	/* An array, or NULL.  If each name is retired up to its key, no fenced table is read. */
	const char *unless_retired;
	key_count *at;
	size_t count;
	bool failed; /* then nothing is known */
} value_counts;

/*
 * Counts anew in n databases at the same time.  One that fails says why, and is passed over from
 * then on.  Returns whether none has.
 */
bool count_values(value_counts *counts, size_t n);
/* With one connection each. */
value_counts *count_values_in(database_list all, const char *unless_retired);
bool all_are_counted(const value_counts *counts, size_t n);

static inline bool
count_is_of(const key_count *t, const char *keyring)
{
	return t->keyring != NULL && strcmp(t->keyring, keyring) == 0;
}

/* Whether it may hide values of the keyring.  Given "", a closed table passes for known. */
static inline bool
count_is_unknown(const key_count *t, const char *keyring)
{
	return t->n_values < 0 &&
		   (t->counted_keyrings == NULL || strstr(t->counted_keyrings, keyring) == NULL);
}

void complain_of_unknown(const database *db, const key_count *t);

#endif
