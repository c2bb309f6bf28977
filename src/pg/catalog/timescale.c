#include "timescale.h"

#include "catalog/pg_authid.h"
#include "commands/extension.h"

#include "base/execute.h"

#define CHUNKS "SELECT chunk_schema, chunk_name FROM timescaledb_information.chunks"

typedef struct oid_rows
{
	MemoryContext memory;
	List *oids;
} oid_rows;

static bool
keep_oid(TupleTableSlot *row, void *argument)
{
	oid_rows *kept = argument;
	MemoryContext caller = MemoryContextSwitchTo(kept->memory);

	kept->oids = lappend_oid(kept->oids, DatumGetObjectId(row->tts_values[0]));
	MemoryContextSwitchTo(caller);
	return true;
}

/* The names are joined to the catalogs, since one may mean another table by now. */
static List *
tables_named_by(const char *names, Snapshot snapshot)
{
	oid_rows kept = {CurrentMemoryContext};

	/* Without the extension, a view of that name could be anyone's. */
	if (!OidIsValid(get_extension_oid("timescaledb", true)))
		return NIL;
	execute_as(BOOTSTRAP_SUPERUSERID,
			   &(sql_query){psprintf("SELECT c.oid FROM pg_class c JOIN pg_namespace n ON n.oid = "
									 "relnamespace WHERE (nspname, relname) IN (%s)",
									 names),
							.snapshot = snapshot, .receive = keep_oid, .argument = &kept});
	return kept.oids;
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
