/* What ue encrypt-column and ue reencrypt check before they tag a column. */
#ifndef UE_CLI_DB_TAGGED_COLUMN_H
#define UE_CLI_DB_TAGGED_COLUMN_H

#include "column.h"
#include "keys/keyfile.h"

/* Dies unless the column's values can get the label, under this key. */
void check_tagging(const table *t, const column *c, const char *label, const keyfile *file,
				   const ue_secret_key *key);

#endif
