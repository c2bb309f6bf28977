#include "timescale.h"

#include "catalog/pg_authid.h"
#include "commands/extension.h"

#include "base/execute.h"

#define CHUNKS "SELECT chunk_schema, chunk_name FROM timescaledb_information.chunks"

/* The names are joined to the catalogs, since one may mean another table by now. */
static List *
tables_named_by(const char *names, Snapshot snapshot)
{
	List *oids = NIL;
	ListCell *cell;

	/* Without the extension, a view of that name could be anyone's. */
	if (!OidIsValid(get_extension_oid("timescaledb", true)))
		return NIL;

	sql_query query = {psprintf("SELECT c.oid::text FROM pg_class c JOIN pg_namespace n "
								"ON n.oid = relnamespace WHERE (nspname, relname) IN (%s)",
								names),
					   .snapshot = snapshot};

	foreach (cell, execute_for_texts(BOOTSTRAP_SUPERUSERID, query))
		oids = lappend_oid(oids, atooid(((char **) lfirst(cell))[0]));
	return oids;
}

List *
timescale_chunks(Snapshot snapshot)
{
	return tables_named_by(CHUNKS, snapshot);
}

List *
timescale_compressed_chunks(Snapshot snapshot)
{
	return tables_named_by(CHUNKS " WHERE is_compressed", snapshot);
}

List *
timescale_aggregates(Snapshot snapshot)
{
	return tables_named_by(
		"SELECT materialization_hypertable_schema, materialization_hypertable_name "
		"FROM timescaledb_information.continuous_aggregates",
		snapshot);
}
