#include "catalog_scan.h"

#include "access/htup_details.h"
#include "access/table.h"
#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/fmgroids.h"
#include "utils/rel.h"

catalog_scan
catalog_scan_all(Oid catalog, Snapshot snapshot)
{
	Relation opened = table_open(catalog, AccessShareLock);

	return (catalog_scan){opened, systable_beginscan(opened, InvalidOid, false, snapshot, 0, NULL)};
}

static catalog_scan
scan_by(Oid catalog, Oid index, AttrNumber column, RegProcedure equals, Datum value,
		Snapshot snapshot)
{
	Relation opened = table_open(catalog, AccessShareLock);
	ScanKeyData condition;

	ScanKeyInit(&condition, column, BTEqualStrategyNumber, equals, value);
	return (catalog_scan){opened, systable_beginscan(opened, index, true, snapshot, 1, &condition)};
}

catalog_scan
catalog_scan_by_oid(Oid catalog, Oid index, AttrNumber column, Oid value, Snapshot snapshot)
{
	return scan_by(catalog, index, column, F_OIDEQ, ObjectIdGetDatum(value), snapshot);
}

catalog_scan
catalog_scan_by_text(Oid catalog, Oid index, AttrNumber column, const char *value,
					 Snapshot snapshot)
{
	return scan_by(catalog, index, column, F_TEXTEQ, CStringGetTextDatum(value), snapshot);
}

const void *
catalog_scan_next(catalog_scan *scan)
{
	CHECK_FOR_INTERRUPTS();
	scan->row = systable_getnext(scan->rows);
	if (scan->row != NULL)
		return GETSTRUCT(scan->row);
	systable_endscan(scan->rows);
	table_close(scan->catalog, AccessShareLock);
	return NULL;
}

Node *
catalog_scan_expression(const catalog_scan *scan, AttrNumber column)
{
	bool is_null;
	Datum tree = heap_getattr(scan->row, column, RelationGetDescr(scan->catalog), &is_null);

	return is_null ? NULL : stringToNode(TextDatumGetCString(tree));
}
