/*
 * A table whose rows Citus keeps.  On its node a shard is an ordinary table, so the extension there
 * does the work, and no ciphertext travels to be counted or rotated.
 *
 * Nothing is locked against a shard's move.  Work on the old copy after that is lost, which costs
 * no value, since all that it does is rotate.  A result counts only if the placements afterwards
 * are the ones that it came from.
 */
#ifndef UEPG_SHARDS_H
#define UEPG_SHARDS_H

#include "metadata.h"
#include "tables/count.h"

/* Where a shard's copies differ, each key gets the highest of their counts. */
bool count_in_shards(const encrypted_table *table, tally *t);

/* Block b of the placement with id p has the number p * 2^32 + b. */
List *extents_of_shards(const encrypted_table *table);
void read_shard(const encrypted_table *table, block_range blocks, value_receiver receive,
				void *argument);
/* In the shard's other copies too. */
int64 replace_in_shard(const encrypted_table *table, block_range blocks, Datum spent, Datum fresh);

#endif
