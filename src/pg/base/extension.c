#include "extension.h"

#include "catalog/pg_type.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"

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

const char *
extension_name(Oid schema, const char *name)
{
	return quote_qualified_identifier(get_namespace_name(schema), name);
}
