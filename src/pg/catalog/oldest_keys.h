/*
 * ue_oldest_keys: for each keyring that has been retired, the oldest key that the fences let pass.
 *
 * A retirement inserts its row first, and commits it only with the proof.  The fences read the
 * table with a dirty snapshot, so the row holds from the moment it is inserted.  If the retirement
 * fails or is killed, the row is rolled back.  No dump ever has such a row.
 */
#ifndef UEPG_OLDEST_KEYS_H
#define UEPG_OLDEST_KEYS_H

#include "keys.h"

#include "nodes/pg_list.h"

enum
{
	Anum_ue_oldest_keys_keyring = 1,
	Anum_ue_oldest_keys_epoch,
	Anum_ue_oldest_keys_key_id,
	Anum_ue_oldest_keys_is_proved,
	Natts_ue_oldest_keys = Anum_ue_oldest_keys_is_proved
};

typedef struct oldest_key
{
	ue_key_name key;
	/* In this database.  A row that a restore has brought holds, but says nothing of the tables. */
	bool is_proved;
} oldest_key;

/* Later epochs are not retired, so that the next rotation passes the fences. */
static inline bool
key_is_retired_by(const ue_key_name *key, const ue_key_name *oldest)
{
	return ue_same_keyring(key, oldest) && key->epoch <= oldest->epoch &&
		   (key->epoch < oldest->epoch || memcmp(key->id, oldest->id, UE_KEY_ID_BYTES) != 0);
}

/* Unlike ue_same_key(), it leaves the suite aside, which a key from columns lacks. */
static inline bool
key_is_exactly(const ue_key_name *key, const ue_key_name *other)
{
	return ue_same_keyring(key, other) && key->epoch == other->epoch &&
		   memcmp(key->id, other->id, UE_KEY_ID_BYTES) == 0;
}

oldest_key *read_oldest_key(HeapTuple row, Relation table);
/* One for each keyring, in their order.  NIL before version 1.2 of the SQL. */
List *list_oldest_keys(Oid schema, Snapshot snapshot);
/* In such a list, or NULL. */
const oldest_key *find_oldest_key(const List *keys, const ue_key_name *of_keyring);
/* NULL if there is none. */
const oldest_key *oldest_key_of(Oid schema, const ue_key_name *of_keyring, Snapshot snapshot);

/* Each of these lists is of ue_key_name.  KEYS_IN_JSON is SQL for the rows of that text, as $1. */
const char *keys_as_json(const List *keys);
#define KEYS_IN_JSON                                                                               \
	"json_to_recordset($1::text::json) given (keyring text, epoch int8, key_id text)"

/* Whoever locks a table for writing after this returns will find the keys. */
void set_oldest_keys(Oid schema, const List *keys);
void remove_oldest_keys(Oid schema, const List *of_keyrings);

#endif
