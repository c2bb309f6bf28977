/* Waiting for other transactions' snapshots, as CREATE INDEX CONCURRENTLY does. */
#ifndef UE_CLI_DB_SNAPSHOTS_H
#define UE_CLI_DB_SNAPSHOTS_H

#include "query.h"

typedef struct snapshot_wait
{
	double limit; /* in seconds */
	/* If not NULL, an xid8: a snapshot that surely sees that transaction does not count. */
	const char *after;
	/* Then it gives up on a process that waits for a lock, which may be the caller's. */
	bool holds_locks;
	/*
	 * Then such a process does not count, if ue_needs_snapshot() can stop its statement.  The last
	 * flag says whether there was any.
	 */
	bool leaves_queued;
	bool has_left_queued;
} snapshot_wait;

/* For those that the database has now.  Returns NULL once they are gone, or else their processes.
 */
const char *wait_for_snapshots(database *db, snapshot_wait *wait);

#endif
