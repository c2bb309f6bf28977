/* Where ue_values() finds a table's rows. */
#ifndef UE_CLI_DB_EXTENTS_H
#define UE_CLI_DB_EXTENTS_H

#include "counts.h"

/* A run of blocks: the whole table, or one copy of one of its shards. */
typedef struct extent
{
	const char *name;
	int64_t first;
	int64_t end;
} extent;

typedef struct extent_list
{
	extent *at; /* NULL if the database did not answer, which it has said */
	size_t count;
} extent_list;

/* A foreign table has one block, and is read whole. */
extent_list extents_of(database *db, const key_count *table);

#endif
