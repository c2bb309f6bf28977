#include "extension.h"

#include "catalog/pg_authid.h"
#include "catalog/pg_type.h"
#include "miscadmin.h"
#include "storage/lmgr.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/regproc.h"
#include "utils/syscache.h"

#include "execute.h"

Oid
extension_schema(FunctionCallInfo fcinfo)
{
	return get_func_namespace(fcinfo->flinfo->fn_oid);
}

static Oid
found(Oid object, const char *name)
{
	if (!OidIsValid(object))
		ereport(ERROR, errcode(ERRCODE_UNDEFINED_OBJECT),
				errmsg("\"%s\" is missing from the schema of extension \"ue\"", name),
				errhint("Undo whatever renamed or moved it."));
	return object;
}

Oid
extension_type(Oid schema, const char *name)
{
	return found(GetSysCacheOid2(TYPENAMENSP, Anum_pg_type_oid, CStringGetDatum(name),
								 ObjectIdGetDatum(schema)),
				 name);
}

Oid
extension_relation(Oid schema, const char *name)
{
	return found(get_relname_relid(name, schema), name);
}

Oid
extension_function(Oid schema, const char *name, const Oid *argument_types, int n_arguments)
{
	return found(GetSysCacheOid3(PROCNAMEARGSNSP, Anum_pg_proc_oid, CStringGetDatum(name),
								 PointerGetDatum(buildoidvector(argument_types, n_arguments)),
								 ObjectIdGetDatum(schema)),
				 name);
}

const char *
extension_name(Oid schema, const char *name)
{
	return quote_qualified_identifier(get_namespace_name(schema), name);
}

bool
extension_is_updated(Oid schema)
{
	Oid owners = get_relname_relid("ue_key_owners", schema);

	/* Before that version, the name was free for anyone who may create in the schema. */
	return OidIsValid(owners) &&
		   relation_owner(owners) == relation_owner(extension_relation(schema, "ue_keys"));
}

static bool
is_public(Oid function)
{
	return pg_proc_aclcheck(function, ACL_ID_PUBLIC, ACL_EXECUTE) == ACLCHECK_OK;
}

void
extension_grant_execute(Oid function)
{
	Oid user;
	int security;

	if (is_public(function))
		return;
	/* Two GRANTs at once would make one fail. */
	LockDatabaseObject(ProcedureRelationId, function, 0, ExclusiveLock);
	GetUserIdAndSecContext(&user, &security);
	SetUserIdAndSecContext(BOOTSTRAP_SUPERUSERID, security | SECURITY_LOCAL_USERID_CHANGE);
	execute_utility(
		psprintf("GRANT EXECUTE ON FUNCTION %s TO PUBLIC", format_procedure_qualified(function)));
	SetUserIdAndSecContext(user, security);
}
