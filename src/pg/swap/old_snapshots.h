/*
 * ue_needs_snapshot: an error for a snapshot that would take a stale copy for a column's value.
 *
 * A swap waits for old snapshots, but it cannot wait for a statement that queues behind its lock.
 * Most of those take a new snapshot once they have the lock, and only their own backend knows which
 * do not.  That backend must plan anew, and the planner simplifies the expressions of a table's
 * statistics objects.  So the swap leaves one behind that calls this function, until the queued
 * transactions have ended.  Nothing else in a catalog makes every reader run our code.
 */
#ifndef UEPG_OLD_SNAPSHOTS_H
#define UEPG_OLD_SNAPSHOTS_H

void old_snapshots_init(void);

#endif
