/* Waiting for the server, and saying so if that is for a lock. */
#ifndef UE_CLI_DB_WAITING_H
#define UE_CLI_DB_WAITING_H

#include "query.h"

/* It may have failed: check its status. */
PGconn *open_connection(const char *conninfo);
/* Returns once PQgetResult() will not block. */
void wait_for_result(const database *db);
/* Until one of them has input, or a moment has passed. */
void wait_for_any(database *const *busy, size_t count);

#endif
