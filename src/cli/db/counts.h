/* What a database holds: its published key, and its values by column and key. */
#ifndef UE_CLI_DB_COUNTS_H
#define UE_CLI_DB_COUNTS_H

#include <string.h>

#include "connection.h"
#include "keys/keyfile.h"

/* A row of ue_status(), and what the catalog says of its table. */
typedef struct key_count
{
	const char *oid;
	const char *table; /* quoted and qualified, as is the column */
	const char *column;
	char kind; /* pg_class.relkind */
	bool owned;
	/* NULL in a row that names no key. */
	const char *keyring;
	const char *key_id;
	const char *published_as;
	int64_t epoch;
	int64_t n_values; /* -1 if it is unknown */
	int64_t updates_left;
	bool fenced;
	/* The table could not be read, as opposed to being closed to this role. */
	bool unreadable;
} key_count;

typedef struct value_counts
{
	database *db;
	key_count *at;
	size_t count;
} value_counts;

/* Returns false, after saying why, if the database does not answer. */
bool count_values(value_counts *s, database *db);
/* The same, shared among several connections to one database. */
bool count_values_together(value_counts *s, database_list connections);

/* A name's current key.  Its name is NULL if there is none. */
typedef struct publication
{
	const char *name;
	const char *keyring;
	const char *key_id;
	int64_t epoch;
	const char *owner;
	bool owned;
} publication;

publication publication_of_name(database *db, const char *name);
publication publication_of_keyring(database *db, const char *keyring);
void publish(database *db, const char *name, ue_bytes public_key);

static inline bool
count_is_of(const key_count *t, const char *keyring)
{
	return t->keyring != NULL && strcmp(t->keyring, keyring) == 0;
}

/* The server shows a keyring's owner all of its values, also in tables that are closed to it. */
static inline bool
count_is_unknown(const key_count *t, bool owns_keyring)
{
	return t->n_values < 0 && (t->unreadable || !owns_keyring);
}

/* Dies unless the file has the published key, and each key of its keyring that is in use. */
void check_key_file(const keyfile *file, const char *name, const publication *published,
					const value_counts *s);

#endif
