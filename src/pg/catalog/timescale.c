#include "timescale.h"

#include "catalog/dependency.h"
#include "catalog/namespace.h"
#include "catalog/pg_authid.h"
#include "catalog/pg_class.h"
#include "commands/extension.h"
#include "utils/lsyscache.h"

#include "base/execute.h"

/* The names are joined to the catalogs, since one may mean another table by now. */
static List *
tables_named_in(const char *view_name, const char *prefix, const char *condition, Snapshot snapshot)
{
	Oid extension = get_extension_oid("timescaledb", true);
	Oid view = get_relname_relid(view_name, get_namespace_oid("timescaledb_information", true));
	List *oids = NIL;
	ListCell *cell;

	if (!OidIsValid(extension))
		return NIL;
	if (getExtensionOfObject(RelationRelationId, view) != extension)
		fail_for_change("timescaledb_information");

	sql_query query = {
		psprintf("SELECT c.oid::text FROM %1$s JOIN pg_namespace n ON nspname = %2$s_schema "
				 "JOIN pg_class c ON relnamespace = n.oid AND relname = %2$s_name WHERE %3$s",
				 relation_name(view), prefix, condition),
		.snapshot = snapshot, .means = {{view}}};

	foreach (cell, execute_for_texts(BOOTSTRAP_SUPERUSERID, query))
		oids = lappend_oid(oids, atooid(((char **) lfirst(cell))[0]));
	return oids;
}

List *
timescale_chunks(Snapshot snapshot)
{
	return tables_named_in("chunks", "chunk", "true", snapshot);
}

List *
timescale_compressed_chunks(Snapshot snapshot)
{
	return tables_named_in("chunks", "chunk", "is_compressed", snapshot);
}

List *
timescale_aggregates(Snapshot snapshot)
{
	return tables_named_in("continuous_aggregates", "materialization_hypertable", "true", snapshot);
}
