/* What the caller may learn of a table, and may have done to it. */
#ifndef UEPG_ACCESS_H
#define UEPG_ACCESS_H

#include "columns.h"

/* Whether the caller's own SELECT would give the column of every row. */
bool caller_may_read(const encrypted_table *table, const encrypted_column *column);
/* Counts are also the owner's to know, whatever it has denied itself. */
bool caller_may_count(const encrypted_table *table, const encrypted_column *column);

/* For a message.  If the table is not locked, its owner may be gone. */
const char *owner_name(const encrypted_table *table);

/* For a locked table: why it cannot be done and what to do, as a sentence; or NULL. */
const char *read_obstacle(const encrypted_table *table);
const char *rewrite_obstacle(const encrypted_table *table, const encrypted_column *column);
void refuse_to_read(const encrypted_table *table, const char *obstacle);

#endif
