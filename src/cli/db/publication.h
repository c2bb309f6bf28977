/* The keys that a database has published. */
#ifndef UE_CLI_DB_PUBLICATION_H
#define UE_CLI_DB_PUBLICATION_H

#include "counts.h"
#include "keys/keyfile.h"

/* A name's current key.  Its name is NULL if there is none. */
typedef struct publication
{
	const char *name;
	const char *keyring;
	const char *key_id;
	int64_t epoch;
	const char *owner;
	bool owned;
	int64_t age; /* in seconds, by the server's clock */
} publication;

publication publication_of_name(database *db, const char *name);
publication publication_of_keyring(database *db, const char *keyring);
publication *all_publications(database *db, bool with_owners, size_t *count);
void require_right_to_publish(database *db);
/* Dies if another role owns the name.  A name that is not published has no owner. */
void require_ownership(const database *db, const publication *published);
void refuse_key_without_backup(const keyfile *file, const ue_secret_key *key);
void publish(database *db, const char *name, ue_bytes public_key);

/* Whether no key of the file has both the id and the epoch of these values. */
bool lacks_key_of(const keyfile *file, const key_count *t);
const char *advice_for_missing_key(const keyfile *file, int64_t epoch);
/* Dies unless the file has the published key, and each key of its keyring that is in use. */
void check_key_file(const keyfile *file, const char *name, const publication *published,
					const value_counts *s);
/* Gives NAME's publication back if it exists, with a key of the file that has not lost the MAC. */
publication require_publication(database *db, const options *given, const keyfile *file,
								publication published);

#endif
