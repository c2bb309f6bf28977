/*
 * Guessing which values a running plan will come to next.
 *
 * It follows the call's argument down the plan, to the scan and the column that it comes from.
 * From there it goes on as that scan would: through the heap, or down a list of TIDs.  It knows
 * nothing of indexes, filters and joins.
 *
 * It looks only at a column of a table that the plan scans, under the plan's snapshot.  It reads
 * the pages itself, because the table AM would take predicate locks on rows that may never be
 * reached.
 */
#ifndef UEPG_UPCOMING_H
#define UEPG_UPCOMING_H

#include "base/compat.h"

#include "nodes/execnodes.h"

typedef struct call_site
{
	PlanState *plan;
	Node *call;
	Node *argument;
} call_site;

typedef struct upcoming_rows
{
	ScanState *scan;
	AttrNumber column;
	/* In the heap: the next row to look at, and the block to stop before. */
	ItemPointerData next;
	BlockNumber end;
	/* In a list of TIDs: the next one, or -1. */
	int item;
} upcoming_rows;

/* Whether two values are stored alike: the same bytes, or the same pointer into TOAST. */
bool stored_alike(const struct varlena *a, const struct varlena *b);

/* Starts after the row that the last scan stands on, if that has the value. */
bool upcoming_resume(upcoming_rows *rows, const struct varlena *stored);
/* The same with any scan that feeds the argument. */
bool upcoming_start(upcoming_rows *rows, const call_site *site, const struct varlena *stored);

/* Whether the scan goes down a list of TIDs that the statement gave it. */
bool upcoming_are_listed(const upcoming_rows *rows);
bool upcoming_may_remain(const upcoming_rows *rows);
bool upcoming_scan_has_ended(const upcoming_rows *rows);

/* It is called with a buffer locked, and the value is valid only that long. */
typedef void (*stored_visitor)(const struct varlena *stored, void *argument);

/* Visits up to count values that are not NULL. */
void upcoming_read(upcoming_rows *rows, int count, stored_visitor visit, void *argument);

#endif
