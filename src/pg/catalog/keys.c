#include "keys.h"

#include "access/genam.h"
#include "access/htup_details.h"
#include "access/table.h"
#include "access/xact.h"
#include "catalog/pg_collation.h"
#include "catalog/pg_type.h"
#include "miscadmin.h"
#include "storage/lmgr.h"
#include "utils/builtins.h"
#include "utils/datum.h"
#include "utils/fmgroids.h"
#include "utils/rel.h"
#include "utils/snapmgr.h"

#include "base/extension.h"
#include "base/memo.h"
#include "base/execute.h"

#define MAX_NAME_BYTES 200

enum
{
	COLUMN_NAME = 1,
	COLUMN_KEYRING,
	COLUMN_EPOCH,
	COLUMN_KEY_ID,
	COLUMN_SUITE,
	COLUMN_OWNER,
	COLUMN_PUBLISHED_AT,
	COLUMN_PUBLIC_KEY
};

typedef struct published_key
{
	const char *name;
	const char *owner;
	Datum public_key;
} published_key;

/* Every column is NOT NULL.  A toasted key stays a pointer, which is cheap to pass around. */
static published_key
read_row(HeapTuple tuple, Relation keys)
{
	Datum values[COLUMN_PUBLIC_KEY];
	bool nulls[COLUMN_PUBLIC_KEY];

	if (RelationGetDescr(keys)->natts != COLUMN_PUBLIC_KEY)
		ereport(ERROR, errcode(ERRCODE_DATATYPE_MISMATCH),
				errmsg("the columns of ue_keys have been altered"));
	heap_deform_tuple(tuple, RelationGetDescr(keys), values, nulls);
	return (published_key){TextDatumGetCString(values[COLUMN_NAME - 1]),
						   pstrdup(DatumGetCString(values[COLUMN_OWNER - 1])),
						   datumCopy(values[COLUMN_PUBLIC_KEY - 1], false, -1)};
}

/* The row of the latest epoch, by name or by keyring.  Its name is NULL if there is none. */
static published_key
find_latest(Oid schema, AttrNumber column, const char *value, Snapshot snapshot)
{
	Relation keys = table_open(extension_relation(schema, "ue_keys"), AccessShareLock);
	Relation index =
		index_open(extension_relation(schema, column == COLUMN_NAME ? "ue_keys_pkey"
																	: "ue_keys_keyring_epoch_key"),
				   AccessShareLock);
	published_key found = {0};
	ScanKeyData condition;

	ScanKeyEntryInitialize(&condition, 0, column, BTEqualStrategyNumber, InvalidOid,
						   C_COLLATION_OID, F_TEXTEQ, CStringGetTextDatum(value));
	snapshot = RegisterSnapshot(snapshot);

	SysScanDesc scan = systable_beginscan_ordered(keys, index, snapshot, 1, &condition);
	HeapTuple tuple = systable_getnext_ordered(scan, BackwardScanDirection);

	if (tuple != NULL)
		found = read_row(tuple, keys);
	systable_endscan_ordered(scan);
	UnregisterSnapshot(snapshot);
	index_close(index, AccessShareLock);
	table_close(keys, NoLock);
	return found;
}

static published_key
require_name(Oid schema, const char *name, Snapshot snapshot)
{
	published_key found = find_latest(schema, COLUMN_NAME, name, snapshot);

	/* The name is not repeated: it could be a secret that was passed by mistake. */
	if (found.name == NULL)
		ereport(
			ERROR, errcode(ERRCODE_UNDEFINED_OBJECT), errmsg("no key is published under this name"),
			errhint("Table ue_keys lists the names. Add one with \"ue publish\" or ue_publish()."),
			errhidesecrets());
	return found;
}

/* Owners are kept by name, so that a dump restores where the role is missing. */
static bool
caller_owns_name(const published_key *key)
{
	Oid owner = get_role_oid(key->owner, true);

	return OidIsValid(owner) ? has_privs_of_role(GetUserId(), owner) : superuser();
}

static ue_key_name
require_owner(const published_key *key)
{
	if (!caller_owns_name(key))
		ereport(ERROR, errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
				errmsg("must be owner of key name \"%s\"", key->name),
				errdetail("It belongs to role \"%s\".", key->owner), errhidesecrets());
	return datum_info(key->public_key, UE_KIND_PUBLIC_KEY).key;
}

ue_key_name
registry_owned_key(Oid schema, const char *name)
{
	published_key current = require_name(schema, name, GetLatestSnapshot());

	return require_owner(&current);
}

List *
registry_owned_keyrings(Oid schema)
{
	Relation keys = table_open(extension_relation(schema, "ue_keys"), AccessShareLock);
	SysScanDesc scan = systable_beginscan(keys, InvalidOid, false, GetActiveSnapshot(), 0, NULL);
	List *keyrings = NIL;
	HeapTuple tuple;

	while ((tuple = systable_getnext(scan)) != NULL)
	{
		published_key key = read_row(tuple, keys);
		bool is_null;

		if (caller_owns_name(&key))
			keyrings =
				lappend(keyrings, TextDatumGetCString(heap_getattr(
									  tuple, COLUMN_KEYRING, RelationGetDescr(keys), &is_null)));
	}
	systable_endscan(scan);
	table_close(keys, NoLock);
	return keyrings;
}

PG_FUNCTION_INFO_V1(uepg_current_key);

Datum
uepg_current_key(PG_FUNCTION_ARGS)
{
	require_argument(fcinfo, 0, "name");

	const char *name = text_to_cstring(PG_GETARG_TEXT_PP(0));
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
					 require_name(extension_schema(fcinfo), name, snapshot).public_key);
}

static void
refuse_publication(const char *name, const char *detail, const char *hint)
{
	ereport(ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
			errmsg("cannot publish this key as \"%s\"", name), errdetail("%s", detail),
			errhint("%s", hint), errhidesecrets());
}

/* Returns whether the key is not yet the current one. */
static bool
check_succession(const published_key *current, const ue_key_name *key)
{
	ue_key_name now = require_owner(current);

	if (ue_same_key(&now, key))
		return false;

	const char *detail = psprintf("The current one is %s, and this is %s.", ue_label(&now).phrase,
								  ue_label(key).phrase);

	if (!ue_same_keyring(&now, key))
		refuse_publication(
			current->name, detail,
			"A name keeps its keyring. Use that keyring's key file, or another name.");
	if (key->epoch < now.epoch)
		refuse_publication(
			current->name, detail,
			"A name never goes back to an earlier epoch. Use the up-to-date key file.");
	if (key->epoch == now.epoch)
		refuse_publication(current->name, detail,
						   "Two copies of the key file have each added this epoch. Use the one "
						   "that has the current key.");
	return true;
}

static void
insert_key(Oid schema, const char *name, const char *owner, const ue_key_name *key,
		   Datum public_key)
{
	ue_key_label label = ue_label(key);

	SPI_connect();
	run_as_owner_of(extension_relation(schema, "ue_keys"),
					psprintf("INSERT INTO %s (name, keyring, epoch, key_id, suite, owner, "
							 "public_key) VALUES ($1, $2, $3, $4, $5, $6, $7)",
							 extension_name(schema, "ue_keys")),
					(parameters){7,
								 {TEXTOID, TEXTOID, INT8OID, TEXTOID, TEXTOID, TEXTOID,
								  extension_type(schema, "ue_public_key")},
								 {CStringGetTextDatum(name), CStringGetTextDatum(label.keyring),
								  Int64GetDatum(key->epoch), CStringGetTextDatum(label.id),
								  CStringGetTextDatum(ue_suite_name(key->suite)),
								  CStringGetTextDatum(owner), public_key}});
	SPI_finish();
}

PG_FUNCTION_INFO_V1(uepg_publish);

Datum
uepg_publish(PG_FUNCTION_ARGS)
{
	require_argument(fcinfo, 0, "name");
	require_argument(fcinfo, 1, "key");

	Oid schema = extension_schema(fcinfo);
	const char *name = text_to_cstring(PG_GETARG_TEXT_PP(0));
	ue_key_name key = datum_info(PG_GETARG_DATUM(1), UE_KIND_PUBLIC_KEY).key;

	if (name[0] == '\0' || strlen(name) > MAX_NAME_BYTES || strstr(name, "UE-SECRET-KEY:") != NULL)
		ereport(ERROR, errcode(ERRCODE_INVALID_NAME),
				errmsg("a key's name must have 1 to %d bytes, and must not hold a secret key",
					   MAX_NAME_BYTES),
				errhidesecrets());
	PreventCommandIfReadOnly("ue_publish()");
	/* One publisher at a time; readers go on. */
	LockRelationOid(extension_relation(schema, "ue_keys"), ShareRowExclusiveLock);

	published_key current = find_latest(schema, COLUMN_NAME, name, GetLatestSnapshot());
	published_key namesake =
		find_latest(schema, COLUMN_KEYRING, ue_label(&key).keyring, GetLatestSnapshot());

	if (current.name == NULL && namesake.name != NULL)
		refuse_publication(name, psprintf("Its keyring is published as \"%s\".", namesake.name),
						   "A keyring has one name. Use that one.");
	if (current.name == NULL || check_succession(&current, &key))
		insert_key(schema, name,
				   current.name != NULL ? current.owner : GetUserNameFromId(GetUserId(), false),
				   &key, PG_GETARG_DATUM(1));
	PG_RETURN_VOID();
}
