/* Which labels the values of each column have.  A lookup finds only those of one. */
#ifndef UE_CLI_DB_LABELS_H
#define UE_CLI_DB_LABELS_H

#include "query.h"

/* Of one database.  It starts zeroed. */
typedef struct label_counts
{
	struct column_labels *columns;
	size_t count;
} label_counts;

/* The table through which an application sees this one: its topmost ancestor, or itself.  NULL on
 * an error. */
const char *topmost_table(database *db, const char *oid);
/* The label is empty for a value without a tag. */
void count_label(label_counts *counts, const char *table, const char *column, const char *label);
bool has_tags(const label_counts *counts, const char *table, const char *column);
/* Reports each column that has several labels, or tags in only some values.  Returns how many. */
int64_t report_mixed_columns(const label_counts *counts, const database *db);

#endif
