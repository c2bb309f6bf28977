/* Waiting for the server, and saying so if that is for a lock. */
#ifndef UE_CLI_DB_WAITING_H
#define UE_CLI_DB_WAITING_H

#include "query.h"

/* It may have failed: check its status. */
PGconn *open_connection(const char *conninfo);
void note_activity(database *db);
/* Until one of them has input, or a moment has passed.  It may say what a silent one waits for. */
void wait_for_input(database *const *busy, size_t count, bool explains);

#endif
