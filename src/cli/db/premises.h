/*
 * What a job read at its start, and relies on: the table, some of its columns, and the published
 * keys.  Its statements go by name, and any of these can change between two of them.  So each
 * transaction checks them after its work, while the locks of that work hold them still.
 */
#ifndef UE_CLI_DB_PREMISES_H
#define UE_CLI_DB_PREMISES_H

#include "column.h"
#include "publication.h"

typedef struct premises
{
	table table;
	/* Array literals: of the columns' numbers and versions, and of those that the job added. */
	text numbers;
	text versions;
	text added;
	/* And of the names whose current keys matter, and those keys. */
	text names;
	text key_ids;
} premises;

void rely_on_key(premises *p, const publication *current);
void rely_on_column(premises *p, const column *c);
/* Such a column is also the job's alone, in every child. */
void rely_on_added_column(premises *p, const column *c);

/*
 * For a transaction that has written to this table of the tree: a query that fails without a word
 * unless all holds.  It needs the search path of a reading.
 */
query asserting_premises(const premises *p, const char *written_oid);
/* The same in a reading, but it dies, and says what has changed. */
void check_premises(const premises *p, const char *written_oid);
/* In a reading, after a statement that named the top table: it also shows that this was meant. */
void check_premises_and_name(const premises *p);

/* Around a reading of the top table, whose rows database_receive() gives one at a time. */
void begin_reading_rows(const premises *p, query q);
void end_reading_rows(const premises *p, bool failed);

/* From one snapshot. */
int64_t count_rows(const premises *p, const char *condition);

#endif
