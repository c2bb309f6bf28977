/* Another extension: it has common global names, and a table access method without TID ranges. */
#include "postgres.h"

#include "access/tableam.h"
#include "catalog/pg_am.h"
#include "fmgr.h"

PG_MODULE_MAGIC;

PGDLLEXPORT char *table_name;
PGDLLEXPORT char *relation_name;
PGDLLEXPORT char *check;

static Oid
toast_in_heap(Relation relation)
{
	return HEAP_TABLE_AM_OID;
}

PG_FUNCTION_INFO_V1(rangeless_handler);

Datum
rangeless_handler(PG_FUNCTION_ARGS)
{
	static TableAmRoutine routine;

	routine = *GetHeapamTableAmRoutine();
	routine.scan_set_tidrange = NULL;
	routine.scan_getnextslot_tidrange = NULL;
	routine.relation_toast_am = toast_in_heap;
	PG_RETURN_POINTER(&routine);
}
