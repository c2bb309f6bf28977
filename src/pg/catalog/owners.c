#include "owners.h"

#include "miscadmin.h"
#include "utils/fmgrprotos.h"
#include "utils/syscache.h"

#include "base/catalog_scan.h"
#include "base/execute.h"
#include "base/extension.h"

/*
 * Type ue_role is like regrole, except that a role which does not exist is no error.  One that has
 * been dropped is written as the empty string, so that no namesake takes its place in a restore.
 */
#define DROPPED_ROLE ((Oid) PG_UINT32_MAX)

static Oid
role_of_name(const char *name)
{
	return name[0] == '\0' ? DROPPED_ROLE : get_role_oid(name, true);
}

static const char *
name_of_role(Oid role)
{
	const char *name = GetUserNameFromId(role, true);

	return name != NULL ? name : "";
}

ENTRY_POINT(uepg_role_in, ObjectIdGetDatum(role_of_name(PG_GETARG_CSTRING(0))));
ENTRY_POINT(uepg_role_out, CStringGetDatum(pstrdup(name_of_role(PG_GETARG_OID(0)))));
ENTRY_POINT(uepg_role_recv, ObjectIdGetDatum(role_of_name(TextDatumGetCString(textrecv(fcinfo)))));
ENTRY_POINT(uepg_role_send,
			DirectFunctionCall1(textsend, CStringGetTextDatum(name_of_role(PG_GETARG_OID(0)))));

static Oid
owners_table(Oid schema)
{
	return extension_is_updated(schema) ? extension_relation(schema, "ue_key_owners") : InvalidOid;
}

static Oid
tied_role(Oid schema, const char *name, const char *owner)
{
	Oid owners = owners_table(schema);

	if (!OidIsValid(owners))
		return InvalidOid;

	/* A query would take ten times as long, and a run for a folder asks for each of its tenants. */
	Snapshot snapshot = RegisterSnapshot(GetLatestSnapshot());
	catalog_scan scan =
		catalog_scan_by_text(owners, extension_relation(schema, "ue_key_owners_pkey"),
							 Anum_ue_key_owners_name, name, snapshot);
	Datum values[Natts_ue_key_owners];
	Oid role = InvalidOid;

	while (catalog_scan_next(&scan) != NULL)
		if (extension_read_row(values, Natts_ue_key_owners, scan.row, scan.catalog) &&
			strcmp(DatumGetCString(values[Anum_ue_key_owners_owner - 1]), owner) == 0)
			role = DatumGetObjectId(values[Anum_ue_key_owners_role - 1]);
	UnregisterSnapshot(snapshot);
	return role;
}

static Oid
role_behind(const char *owner, Oid tied)
{
	if (!OidIsValid(tied))
		return get_role_oid(owner, true);
	return SearchSysCacheExists1(AUTHOID, ObjectIdGetDatum(tied)) ? tied : InvalidOid;
}

bool
owner_is_tied(Oid schema, const char *name, const char *owner)
{
	return OidIsValid(tied_role(schema, name, owner));
}

Oid
name_owner(Oid schema, const char *name, const char *owner)
{
	return role_behind(owner, tied_role(schema, name, owner));
}

void
untie_owner(Oid schema, const char *name, const char *owner)
{
	execute_on_catalog(owners_table(schema),
					   (sql_query){psprintf("DELETE FROM %s WHERE name = $1 AND owner = $2",
											extension_name(schema, "ue_key_owners")),
								   {TEXT_PARAMETER(name), TEXT_PARAMETER(owner)}});
}

void
tie_owner(Oid schema, const char *name, const char *owner)
{
	Oid role = get_role_oid(owner, true);

	if (!extension_is_updated(schema) || tied_role(schema, name, owner) == role)
		return;
	untie_owner(schema, name, owner);
	execute_on_catalog(owners_table(schema),
					   (sql_query){psprintf("INSERT INTO %s VALUES ($1, $2, $3)",
											extension_name(schema, "ue_key_owners")),
								   {TEXT_PARAMETER(name),
									TEXT_PARAMETER(owner),
									{extension_type(schema, "ue_role"), ObjectIdGetDatum(role)}}});
}

bool
caller_acts_for(Oid schema, Oid role)
{
	return caller_owns(extension_relation(schema, "ue_keys")) ||
		   (OidIsValid(role) && has_privs_of_role(GetUserId(), role));
}

bool
caller_may_publish(Oid schema)
{
	Oid publish = extension_function(schema, "ue_publish",
									 (Oid[]){TEXTOID, extension_type(schema, "ue_public_key")}, 2);

	return pg_proc_aclcheck(publish, GetUserId(), ACL_EXECUTE) == ACLCHECK_OK;
}

void
require_name_owner(Oid schema, const published_key *key)
{
	Oid owner = name_owner(schema, key->name, key->owner);

	if (!caller_acts_for(schema, owner))
		ereport(
			ERROR, errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
			errmsg("must be owner of key name \"%s\"", key->name),
			OidIsValid(owner)
				? errdetail("It belongs to role \"%s\".", name_of_role(owner))
				: errdetail("It belonged to a role \"%s\" that does not exist here.", key->owner),
			errhidesecrets());
}

PG_FUNCTION_INFO_V1(uepg_owner);

Datum
uepg_owner(PG_FUNCTION_ARGS)
{
	Oid schema = extension_schema(fcinfo);
	const published_key *key =
		require_current_key(schema, text_to_cstring(PG_GETARG_TEXT_PP(0)), GetLatestSnapshot());
	Oid role = name_owner(schema, key->name, key->owner);
	Datum values[] = {CStringGetTextDatum(OidIsValid(role) ? name_of_role(role) : key->owner),
					  BoolGetDatum(caller_acts_for(schema, role))};

	return result_row(fcinfo, values, (bool[]){false, false});
}

bool
caller_owns_keyring(Oid schema, const ue_key_name *of_keyring)
{
	const published_key *key = find_key_of_keyring(schema, of_keyring, LATEST_EPOCH);

	return key != NULL && caller_acts_for(schema, name_owner(schema, key->name, key->owner));
}

List *
owned_keyrings(Oid schema)
{
	Oid keys = extension_relation(schema, "ue_keys");
	Oid owners = owners_table(schema);
	const char *sql =
		psprintf("SELECT DISTINCT ON (keyring) keyring, owner::text, coalesce(role::oid, 0)::text "
				 "FROM %s LEFT JOIN %s ORDER BY keyring, epoch DESC",
				 relation_name(keys),
				 OidIsValid(owners) ? psprintf("%s USING (name, owner)", relation_name(owners))
									: "(SELECT 0 AS role) none ON false");
	List *owned = NIL;
	ListCell *cell;

	foreach (cell, execute_for_texts(GetUserId(), (sql_query){sql, .snapshot = GetLatestSnapshot(),
															  .means = {{keys, owners}}}))
	{
		char **row = lfirst(cell);

		if (caller_acts_for(schema, role_behind(row[1], atooid(row[2]))))
			owned = lappend(owned, row[0]);
	}
	return owned;
}

bool
keyring_is_among(const ue_key_name *key, const List *keyrings)
{
	ue_key_text printed = ue_key_to_text(key);

	foreach_ptr (const char, keyring, keyrings)
		if (strcmp(keyring, printed.keyring) == 0)
			return true;
	return false;
}
