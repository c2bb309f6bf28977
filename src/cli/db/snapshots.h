/* Waiting for other transactions' snapshots, as CREATE INDEX CONCURRENTLY does. */
#ifndef UE_CLI_DB_SNAPSHOTS_H
#define UE_CLI_DB_SNAPSHOTS_H

#include "query.h"

/* For all that the database has now.  Returns the seconds that it took; it dies past the limit. */
double wait_for_snapshots(database *db, double limit);

#endif
