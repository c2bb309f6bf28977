#include "extension.h"

#include "access/htup_details.h"
#include "catalog/dependency.h"
#include "catalog/pg_authid.h"
#include "commands/extension.h"
#include "storage/lmgr.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/regproc.h"
#include "utils/rel.h"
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
extension_read_row(Datum *values, int n_columns, HeapTuple row, Relation table)
{
	bool nulls[MaxHeapAttributeNumber];

	if (RelationGetDescr(table)->natts != n_columns)
		ereport(ERROR, errcode(ERRCODE_DATATYPE_MISMATCH),
				errmsg("the columns of %s have been altered", RelationGetRelationName(table)));
	heap_deform_tuple(row, RelationGetDescr(table), values, nulls);
	return memchr(nulls, true, n_columns) == NULL;
}

bool
extension_has(Oid catalog, Oid object)
{
	return OidIsValid(object) &&
		   getExtensionOfObject(catalog, object) == get_extension_oid("ue", false);
}

/* Before that version, the name was free for anyone who may create in the schema. */
bool
extension_is_updated(Oid schema)
{
	return extension_has(RelationRelationId, get_relname_relid("ue_key_owners", schema));
}

bool
extension_keeps_records(Oid schema)
{
	return extension_has(RelationRelationId, get_relname_relid("ue_events", schema));
}

void
extension_grant_execute(Oid function)
{
	if (pg_proc_aclcheck(function, ACL_ID_PUBLIC, ACL_EXECUTE) == ACLCHECK_OK)
		return;
	/* Two GRANTs at once would make one fail. */
	LockDatabaseObject(ProcedureRelationId, function, 0, ExclusiveLock);
	hold_schema_name(get_func_namespace(function));
	execute_utility(BOOTSTRAP_SUPERUSERID, psprintf("GRANT EXECUTE ON FUNCTION %s TO PUBLIC",
													format_procedure_qualified(function)));
}
