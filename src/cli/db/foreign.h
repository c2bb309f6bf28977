/* Foreign tables, and which of the databases that -d names store them. */
#ifndef UE_CLI_DB_FOREIGN_H
#define UE_CLI_DB_FOREIGN_H

#include "connection.h"

/* By its server's host, port and dbname; or NULL. */
database *foreign_table_home(database *coordinator, const char *oid, database_list all);
/* Sets each one's stored_elsewhere, so that no value is pulled through it to be counted again. */
void find_tables_stored_elsewhere(database_list all);

#endif
