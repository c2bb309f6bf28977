/*
 * ue_publish, and the trigger that holds every other way into the extension's tables to the same
 * rules: INSERT, COPY, a restore and replication.
 *
 * Publishers take turns on a lock that is not the table's own, since an INSERT already holds that
 * in a weaker mode.  Under it they read the latest rows, whatever their isolation level.
 */
#include "catalog/owners.h"

#include "access/htup_details.h"
#include "access/xact.h"
#include "catalog/pg_class.h"
#include "commands/trigger.h"
#include "miscadmin.h"
#include "storage/lmgr.h"
#include "utils/rel.h"
#include "utils/timestamp.h"

#include "base/execute.h"
#include "base/extension.h"
#include "catalog/history.h"
#include "tables/storage.h"

#define MAX_NAME_BYTES 200

static void
wait_for_turn(Oid schema)
{
	Oid keys = extension_relation(schema, "ue_keys");

	LockRelationOid(keys, RowExclusiveLock);
	LockDatabaseObject(RelationRelationId, keys, 0, ExclusiveLock);
	/* So that a statement's own earlier rows are seen. */
	CommandCounterIncrement();
}

static void
check_name(const char *name)
{
	if (name[0] == '\0' || strlen(name) > MAX_NAME_BYTES || strstr(name, "UE-SECRET-KEY:") != NULL)
		ereport(ERROR, errcode(ERRCODE_INVALID_NAME),
				errmsg("a key's name must have 1 to %d bytes, and must not hold a secret key",
					   MAX_NAME_BYTES),
				errhidesecrets());
}

static void
refuse(const char *name, const char *detail, const char *hint)
{
	ereport(ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
			errmsg("cannot publish this key as \"%s\"", name), errdetail("%s", detail),
			errhint("%s", hint), errhidesecrets());
}

static void
refuse_beside(const published_key *other, const char *which, const ue_key_name *key,
			  const char *hint)
{
	ue_key_name theirs = key_of(other);

	refuse(other->name,
		   psprintf("The %s one is %s, and this is %s.", which, ue_key_to_text(&theirs).phrase,
					ue_key_to_text(key).phrase),
		   hint);
}

/* Every role may read ue_keys. */
static ue_key_name
key_to_publish(const char *name, Datum public_key)
{
	ue_info info = datum_info(public_key, UE_KIND_PUBLIC_KEY);

	if (ue_has_mac_keys(&info))
		refuse(name, "It is a writer's key, which is a secret.",
			   "Publish the public key, from \"ue pubkey\" or ue_pubkey().");
	return info.key;
}

static void
check_mac_is_kept(const char *name, ue_key_name earlier, ue_key_name later)
{
	if (earlier.epoch < later.epoch && ue_authenticates(earlier.suite) &&
		!ue_authenticates(later.suite))
		refuse(
			name,
			psprintf("Epoch %u is authenticated, and epoch %u is not.", earlier.epoch, later.epoch),
			"Nothing turns the MAC off. Merge the copies of the key file, and run \"ue rotate\".");
}

/* Throws unless the key can be one of the name's.  Returns whether it is already. */
static bool
check_fit(Oid schema, const char *name, const published_key *current, const ue_key_name *key)
{
	ue_key_text printed = ue_key_to_text(key);

	if (current != NULL && strcmp(current->keyring, printed.keyring) != 0)
		refuse_beside(current, "current", key,
					  "A name keeps its keyring. Use that keyring's key file, or another name.");

	const published_key *near =
		find_key_of_keyring(schema, key, current != NULL ? key->epoch : LATEST_EPOCH);

	if (current == NULL && near != NULL)
		refuse(name, psprintf("Its keyring is published as \"%s\".", near->name),
			   "A keyring has one name. Use that one.");
	if (near != NULL)
		check_mac_is_kept(name, key_of(near), *key);
	if (current != NULL)
		check_mac_is_kept(name, *key, key_of(current));
	if (near == NULL || near->epoch != key->epoch)
		return false;
	if (strcmp(near->key_id, printed.id) != 0)
		refuse_beside(near, near->epoch == current->epoch ? "current" : "published", key,
					  "Two copies of the key file have each added this epoch. Use the one that has "
					  "the current key.");
	return true;
}

static published_key *
current_key(Oid schema, const char *name)
{
	return find_key(schema, Anum_ue_keys_name, name, LATEST_EPOCH, GetLatestSnapshot());
}

/* Returns what the name's owner is called now. */
static const char *
follow_rename(Oid schema, const published_key *current)
{
	Oid role = name_owner(schema, current->name, current->owner);
	const char *owner = OidIsValid(role) ? GetUserNameFromId(role, false) : current->owner;

	if (OidIsValid(role))
		tie_owner(schema, current->name, owner);
	return owner;
}

PG_FUNCTION_INFO_V1(uepg_publish);

Datum
uepg_publish(PG_FUNCTION_ARGS)
{
	require_argument(fcinfo, 0, "name");
	require_argument(fcinfo, 1, "key");
	PreventCommandIfReadOnly("ue_publish()");
	PushActiveSnapshot(current_snapshot());

	Oid schema = extension_schema(fcinfo);
	const char *name = text_to_cstring(PG_GETARG_TEXT_PP(0));

	check_name(name);

	ue_key_name key = key_to_publish(name, PG_GETARG_DATUM(1));
	ue_key_text printed = ue_key_to_text(&key);
	const char *owner = GetUserNameFromId(GetUserId(), false);

	wait_for_turn(schema);

	const published_key *current = current_key(schema, name);

	if (current == NULL)
		tie_owner(schema, name, owner);
	else
	{
		require_name_owner(schema, current);
		if (strcmp(current->keyring, printed.keyring) == 0 && key.epoch < current->epoch)
			refuse_beside(
				current, "current", &key,
				"A name never goes back to an earlier epoch. Use the up-to-date key file.");
		owner = follow_rename(schema, current);
	}
	if (!check_fit(schema, name, current, &key))
	{
		record_published_key(schema, name, &key);
		execute_on_catalog(
			extension_relation(schema, "ue_keys"),
			(sql_query){psprintf("INSERT INTO %s (name, keyring, epoch, key_id, suite, owner, "
								 "public_key) VALUES ($1, $2, $3, $4, $5, $6, $7)",
								 extension_name(schema, "ue_keys")),
						{TEXT_PARAMETER(name),
						 TEXT_PARAMETER(printed.keyring),
						 INT8_PARAMETER(key.epoch),
						 TEXT_PARAMETER(printed.id),
						 TEXT_PARAMETER(ue_suite_name(key.suite)),
						 TEXT_PARAMETER(owner),
						 {extension_type(schema, "ue_public_key"), PG_GETARG_DATUM(1)}}});
	}
	cluster->share_key_at_commit(schema, name);
	PopActiveSnapshot();
	PG_RETURN_VOID();
}

static void
check_columns(const published_key *row, const ue_key_name *key)
{
	ue_key_text printed = ue_key_to_text(key);

	if (strcmp(row->keyring, printed.keyring) != 0 || row->epoch != key->epoch ||
		strcmp(row->key_id, printed.id) != 0 || strcmp(row->suite, ue_suite_name(key->suite)) != 0)
		refuse(row->name, psprintf("The row does not describe its key, %s.", printed.phrase),
			   "Use ue_publish().");
}

/* A new name goes to the caller, unless the caller may act for the owner that the row gives. */
static const char *
owner_of_new_name(Oid schema, const published_key *row)
{
	const char *owner = caller_acts_for(schema, name_owner(schema, row->name, row->owner))
							? row->owner
							: GetUserNameFromId(GetUserId(), false);

	if (owner != row->owner || !owner_is_tied(schema, row->name, owner))
		tie_owner(schema, row->name, owner);
	return owner;
}

/* The row's own word for the owner stands only if it is another name of the same role. */
static const char *
owner_of_name(Oid schema, const published_key *row, const published_key *current)
{
	return owner_is_tied(schema, row->name, row->owner) &&
				   name_owner(schema, row->name, row->owner) ==
					   name_owner(schema, current->name, current->owner)
			   ? row->owner
			   : current->owner;
}

/* Rows come in any order, so an earlier epoch is taken as history.  It changes no current key. */
static HeapTuple
admit_key(Oid schema, HeapTuple tuple, Relation keys)
{
	const published_key *row = read_published_key(tuple, keys);

	check_name(row->name);

	ue_key_name key = key_to_publish(row->name, row->public_key);

	check_columns(row, &key);

	const published_key *current = current_key(schema, row->name);

	if (check_fit(schema, row->name, current, &key))
		return NULL;
	if (current != NULL)
		require_name_owner(schema, current);
	if (!catalog_write_is_ours(RelationGetRelid(keys)))
		record_inserted_key(schema, row->name, &key);

	const char *owner =
		current != NULL ? owner_of_name(schema, row, current) : owner_of_new_name(schema, row);
	/* A later time would keep the key young for ever.  Another server's clock may be ahead. */
	Datum values[] = {
		DirectFunctionCall1(namein, CStringGetDatum(owner)),
		TimestampTzGetDatum(Min(row->published_at, GetCurrentTransactionStartTimestamp()))};

	return heap_modify_tuple_by_cols(tuple, RelationGetDescr(keys), lengthof(values),
									 (int[]){Anum_ue_keys_owner, Anum_ue_keys_published_at}, values,
									 (bool[]){false, false});
}

/* A tie that would take a name from its owner, or give it to a stranger, is left out. */
static HeapTuple
admit_tie(Oid schema, HeapTuple tuple, Relation owners)
{
	Datum values[Natts_ue_key_owners];

	if (!extension_read_row(values, Natts_ue_key_owners, tuple, owners))
		return tuple;

	const char *name = TextDatumGetCString(values[Anum_ue_key_owners_name - 1]);
	const char *owner = DatumGetCString(values[Anum_ue_key_owners_owner - 1]);
	Oid role = DatumGetObjectId(values[Anum_ue_key_owners_role - 1]);
	const published_key *current = current_key(schema, name);

	if (!OidIsValid(role) || !caller_acts_for(schema, role) ||
		(current != NULL && !caller_acts_for(schema, name_owner(schema, name, current->owner))))
		return NULL;
	if (!owner_is_tied(schema, name, owner))
		return tuple;

	/* A parallel restore may have brought the keys first, and tied them to a namesake. */
	Oid namesake = get_role_oid(owner, true);

	if (!OidIsValid(namesake) || role == namesake || name_owner(schema, name, owner) != namesake ||
		!caller_acts_for(schema, namesake))
		return NULL;
	untie_owner(schema, name, owner);
	return tuple;
}

PG_FUNCTION_INFO_V1(uepg_guard_table);

Datum
uepg_guard_table(PG_FUNCTION_ARGS)
{
	if (!CALLED_AS_TRIGGER(fcinfo))
		elog(ERROR, "not called as a trigger");

	const TriggerData *fired = (TriggerData *) fcinfo->context;
	Oid schema = extension_schema(fcinfo);
	Oid table = RelationGetRelid(fired->tg_relation);
	bool is_keys = table == extension_relation(schema, "ue_keys");
	bool arrives = TRIGGER_FIRED_FOR_ROW(fired->tg_event) &&
				   TRIGGER_FIRED_BY_INSERT(fired->tg_event) &&
				   (is_keys || table == extension_relation(schema, "ue_key_owners"));

	if (!caller_owns(table) && !(arrives && caller_may_publish(schema)))
		ereport(
			ERROR, errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
			errmsg("permission denied for table %s", RelationGetRelationName(fired->tg_relation)),
			arrives ? errhint("Adding a key needs EXECUTE on ue_publish.")
					: errhint("No GRANT opens this table. It is kept by extension ue."),
			errhidesecrets());
	if (arrives)
	{
		wait_for_turn(schema);
		return PointerGetDatum(
			(is_keys ? admit_key : admit_tie)(schema, fired->tg_trigtuple, fired->tg_relation));
	}
	/* A superuser gives a name to another role by updating its owner. */
	if (is_keys && fired->tg_newtuple != NULL)
	{
		const published_key *row = read_published_key(fired->tg_newtuple, fired->tg_relation);

		(void) key_to_publish(row->name, row->public_key);
		tie_owner(schema, row->name, row->owner);
	}
	return PointerGetDatum(NULL);
}
