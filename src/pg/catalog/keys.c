#include "keys.h"

#include "access/genam.h"
#include "access/table.h"
#include "access/xact.h"
#include "utils/datum.h"
#include "utils/fmgroids.h"
#include "utils/rel.h"
#include "utils/timestamp.h"

#include "base/execute.h"
#include "base/extension.h"
#include "base/memo.h"

published_key *
read_published_key(HeapTuple row, Relation keys)
{
	published_key *key = palloc(sizeof *key);
	Datum values[Natts_ue_keys];

	if (!extension_read_row(values, Natts_ue_keys, row, keys))
		ereport(ERROR, errcode(ERRCODE_NOT_NULL_VIOLATION),
				errmsg("no column of ue_keys may be null"), errhidesecrets());
	*key = (published_key){TextDatumGetCString(values[Anum_ue_keys_name - 1]),
						   TextDatumGetCString(values[Anum_ue_keys_keyring - 1]),
						   DatumGetInt64(values[Anum_ue_keys_epoch - 1]),
						   TextDatumGetCString(values[Anum_ue_keys_key_id - 1]),
						   TextDatumGetCString(values[Anum_ue_keys_suite - 1]),
						   pstrdup(DatumGetCString(values[Anum_ue_keys_owner - 1])),
						   DatumGetTimestampTz(values[Anum_ue_keys_published_at - 1]),
						   datumCopy(values[Anum_ue_keys_public_key - 1], false, -1)};
	return key;
}

ue_key_name
key_of(const published_key *row)
{
	return datum_info(row->public_key, UE_KIND_PUBLIC_KEY).key;
}

published_key *
find_key(Oid schema, AttrNumber column, const char *value, int64 epoch, Snapshot snapshot)
{
	snapshot = RegisterSnapshot(snapshot);

	Relation keys = table_open(extension_relation(schema, "ue_keys"), AccessShareLock);
	Relation index = index_open(extension_relation(schema, column == Anum_ue_keys_name
															   ? "ue_keys_pkey"
															   : "ue_keys_keyring_epoch_key"),
								AccessShareLock);
	ScanKeyData conditions[2];

	ScanKeyInit(&conditions[0], column, BTEqualStrategyNumber, F_TEXTEQ,
				CStringGetTextDatum(value));
	ScanKeyInit(&conditions[1], Anum_ue_keys_epoch, BTLessEqualStrategyNumber, F_INT8LE,
				Int64GetDatum(epoch));

	SysScanDesc scan = systable_beginscan_ordered(keys, index, snapshot, 2, conditions);
	HeapTuple row = systable_getnext_ordered(scan, BackwardScanDirection);
	published_key *found = row != NULL ? read_published_key(row, keys) : NULL;

	systable_endscan_ordered(scan);
	index_close(index, AccessShareLock);
	table_close(keys, NoLock);
	UnregisterSnapshot(snapshot);
	return found;
}

published_key *
find_key_of_keyring(Oid schema, const ue_key_name *of_keyring, int64 epoch)
{
	return find_key(schema, Anum_ue_keys_keyring, ue_key_to_text(of_keyring).keyring, epoch,
					GetLatestSnapshot());
}

published_key *
require_current_key(Oid schema, const char *name, Snapshot snapshot)
{
	published_key *found = find_key(schema, Anum_ue_keys_name, name, LATEST_EPOCH, snapshot);

	/* The name is not repeated: it could be a secret that was passed by mistake. */
	if (found == NULL)
		ereport(
			ERROR, errcode(ERRCODE_UNDEFINED_OBJECT), errmsg("no key is published under this name"),
			errhint("Table ue_keys lists the names. Add one with \"ue publish\" or ue_publish()."),
			errhidesecrets());
	return found;
}

static bool
read_hex(uint8 *out, size_t size, const char *digits)
{
	return strlen(digits) == 2 * size && strspn(digits, "0123456789abcdef") == 2 * size &&
		   hex_decode(digits, 2 * size, (char *) out) == size;
}

bool
key_from_columns(ue_key_name *key, const char *keyring, int64 epoch, const char *key_id)
{
	*key = (ue_key_name){.epoch = (uint32) epoch};
	return key->epoch == epoch && read_hex(key->keyring, UE_KEYRING_BYTES, keyring) &&
		   read_hex(key->id, UE_KEY_ID_BYTES, key_id);
}

/* Outside any statement there is no snapshot, so nobody could follow a pointer into TOAST. */
static Datum
whole_current_key(Oid schema, const char *name)
{
	PushActiveSnapshot(GetTransactionSnapshot());

	Datum key = PointerGetDatum(
		PG_DETOAST_DATUM(require_current_key(schema, name, GetActiveSnapshot())->public_key));

	PopActiveSnapshot();
	return key;
}

PG_FUNCTION_INFO_V1(uepg_current_key);

Datum
uepg_current_key(PG_FUNCTION_ARGS)
{
	require_argument(fcinfo, 0, "name");

	const char *name = text_to_cstring(PG_GETARG_TEXT_PP(0));

	if (!ActiveSnapshotSet())
		return whole_current_key(extension_schema(fcinfo), name);

	Snapshot snapshot = GetActiveSnapshot();
	/* Below a given xmax transactions only ever finish, so these numbers fix what is visible. */
	const uint32 visibility[] = {snapshot->xmax, snapshot->xcnt, snapshot->subxcnt,
								 snapshot->curcid, GetCurrentSubTransactionId()};
	StringInfoData arguments;
	Datum result;

	initStringInfo(&arguments);
	appendBinaryStringInfo(&arguments, (const char *) visibility, sizeof visibility);
	appendStringInfoString(&arguments, name);

	ue_bytes key = {arguments.data, arguments.len};

	if (memo_find(&result, fcinfo, key))
		return result;
	return memo_keep(fcinfo, key,
					 require_current_key(extension_schema(fcinfo), name, snapshot)->public_key);
}
