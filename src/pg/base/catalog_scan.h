/* Reading a system catalog under a snapshot of our choice, which the caches cannot do. */
#ifndef UEPG_CATALOG_SCAN_H
#define UEPG_CATALOG_SCAN_H

#include "compat.h"

#include "access/genam.h"

typedef struct catalog_scan
{
	Relation catalog;
	SysScanDesc rows;
	HeapTuple row;
} catalog_scan;

/* A NULL snapshot gives the present state. */
catalog_scan catalog_scan_all(Oid catalog, Snapshot snapshot);
catalog_scan catalog_scan_by_oid(Oid catalog, Oid index, AttrNumber column, Oid value,
								 Snapshot snapshot);
catalog_scan catalog_scan_by_text(Oid catalog, Oid index, AttrNumber column, const char *value,
								  Snapshot snapshot);
/* The next row's fixed part.  Call it until it gives NULL, which ends the scan. */
const void *catalog_scan_next(catalog_scan *scan);
/* A pg_node_tree of the current row, or NULL. */
Node *catalog_scan_expression(const catalog_scan *scan, AttrNumber column);

#endif
