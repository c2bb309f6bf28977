/* Connecting to the databases that -d names. */
#ifndef UE_CLI_DB_CONNECTION_H
#define UE_CLI_DB_CONNECTION_H

#include "options.h"
#include "query.h"

typedef struct database_list
{
	database **at;
	size_t count;
} database_list;

/* Each -d, or libpq's default.  It dies unless all can be reached, and have the extension. */
database_list databases_connect(const options *given);
/* For a command that takes one -d at most. */
database *database_connect(const options *given);
/* A further connection, or NULL if the server gives none.  Free it to disconnect. */
database *database_connect_again(const database *first);

/* Dies unless the extension's SQL is recent enough for tags. */
void database_require_search(const database *db);
/* Keeps bind parameters out of the server's log for this connection, or returns false. */
bool database_hide_parameters(database *db);

#endif
