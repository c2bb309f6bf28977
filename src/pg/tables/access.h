/* What the caller may learn of a table, and may have done to it. */
#ifndef UEPG_ACCESS_H
#define UEPG_ACCESS_H

#include "columns.h"

/* Whether the caller's own SELECT would give the column of every row. */
bool caller_may_read(const encrypted_table *table, const encrypted_column *column);
/* Counts are also the owner's to know, whatever it has denied itself. */
bool caller_may_count(const encrypted_table *table, const encrypted_column *column);

/* These take a locked table, and say in a sentence why it cannot be done and what to do; or give
 * NULL. */
const char *read_obstacle(const encrypted_table *table);
const char *rewrite_obstacle(const encrypted_table *table, const encrypted_column *column);
void refuse_to_read(const encrypted_table *table, const char *obstacle);

#endif
