/*
 * ue_needs_snapshot: an error for a snapshot that would take a stale copy for a column's value.
 *
 * A swap waits for old snapshots, but it cannot wait for a statement that queues behind its lock,
 * or behind another that does.  Most never read the table with their old snapshot, and only their
 * own backend knows which do.  That backend must plan anew, and the planner simplifies the
 * expressions of a table's statistics objects.  So the swap leaves one behind that calls this
 * function, until the queued transactions have ended.  Nothing else in a catalog makes every reader
 * run our code.
 */
#ifndef UEPG_OLD_SNAPSHOTS_H
#define UEPG_OLD_SNAPSHOTS_H

void old_snapshots_init(void);

#endif
