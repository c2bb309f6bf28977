/*
 * Reading ue_keys.  It goes to the indexes directly: ue_current_key() is called for every row that
 * an application writes, also in parallel workers, and a query would take longer than encrypting.
 */
#ifndef UEPG_KEYS_H
#define UEPG_KEYS_H

#include "base/datum.h"

#include "access/htup.h"
#include "datatype/timestamp.h"
#include "utils/relcache.h"
#include "utils/snapshot.h"

enum
{
	Anum_ue_keys_name = 1,
	Anum_ue_keys_keyring,
	Anum_ue_keys_epoch,
	Anum_ue_keys_key_id,
	Anum_ue_keys_suite,
	Anum_ue_keys_owner,
	Anum_ue_keys_published_at,
	Anum_ue_keys_public_key,
	Natts_ue_keys = Anum_ue_keys_public_key
};

typedef struct published_key
{
	const char *name;
	const char *keyring;
	int64 epoch;
	const char *key_id;
	const char *suite;
	const char *owner;
	TimestampTz published_at;
	Datum public_key; /* a pointer into TOAST stays one, which is cheap to pass around */
} published_key;

#define LATEST_EPOCH PG_INT64_MAX

published_key *read_published_key(HeapTuple row, Relation keys);
ue_key_name key_of(const published_key *row);
/* The row of the latest epoch up to the given one, by name or by keyring; or NULL. */
published_key *find_key(Oid schema, AttrNumber column, const char *value, int64 epoch,
						Snapshot snapshot);
/* The same by a key's keyring, as of now. */
published_key *find_key_of_keyring(Oid schema, const ue_key_name *of_keyring, int64 epoch);
published_key *require_current_key(Oid schema, const char *name, Snapshot snapshot);

/* From the columns that name a key, which lack its suite.  Returns false if they name none. */
bool key_from_columns(ue_key_name *key, const char *keyring, int64 epoch, const char *key_id);

#endif
