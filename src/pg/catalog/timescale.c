#include "timescale.h"

#include "catalog/pg_authid.h"
#include "commands/extension.h"

#include "base/execute.h"

/* Joined to the catalogs, since a name may mean another table by now. */
static const char find_chunks[] =
	"SELECT c.oid FROM timescaledb_information.chunks JOIN pg_namespace n ON nspname = "
	"chunk_schema JOIN pg_class c ON (relnamespace, relname) = (n.oid, chunk_name) "
	"WHERE is_compressed OR NOT $1";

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

static List *
chunks(Snapshot snapshot, bool only_compressed)
{
	oid_rows kept = {CurrentMemoryContext};

	/* Without the extension, a view of that name could be anyone's. */
	if (OidIsValid(get_extension_oid("timescaledb", true)))
		execute_as(BOOTSTRAP_SUPERUSERID, &(sql_query){find_chunks,
													   {{BOOLOID, BoolGetDatum(only_compressed)}},
													   snapshot,
													   keep_oid,
													   &kept});
	return kept.oids;
}

List *
timescale_chunks(Snapshot snapshot)
{
	return chunks(snapshot, false);
}

List *
timescale_compressed_chunks(Snapshot snapshot)
{
	return chunks(snapshot, true);
}
