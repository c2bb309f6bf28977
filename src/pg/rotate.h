/* The state of one CALL ue_rotate, shared by its rounds, its shards' sweeps and its report. */
#ifndef UEPG_ROTATE_H
#define UEPG_ROTATE_H

#include "tables/count.h"
#include "tables/sweep.h"

#include "utils/hsearch.h"

#include "base/cache.h"

typedef struct table_sweep
{
	Oid relation;
	sweep_result result;
	List *placements; /* of a sharded table, as they were swept */
} table_sweep;

typedef struct rotation
{
	sweeper sweeper;
	Datum token;
	ue_bytes seed; /* empty, except for the copies of a shard */
	cache_entry *expanded;
	chosen_tables chosen;
	/* With parts, it sweeps its share once, and the caller does the counting. */
	row_share share;
	/* Each table's last table_sweep, and the last count. */
	HTAB *sweeps;
	List *counts;
	MemoryContext count_memory;
} rotation;

static inline sweep_result
last_sweep(const rotation *r, Oid relation)
{
	const table_sweep *found = hash_search(r->sweeps, &relation, HASH_FIND, NULL);

	return found != NULL ? found->result : (sweep_result){0};
}

/* rotate_shards.c.  Between the two, the nodes work by themselves. */
typedef struct running_shards running_shards;

running_shards *start_on_shards(rotation *r, List *tables);
void wait_for_shards(running_shards *running);
/* Whether it has not been swept where it now is. */
bool has_unswept_shards(const rotation *r, Oid relation);

/* Warns of all that the last count found.  Returns how many values remain, or -1 if unknown. */
int64 report_remaining(const rotation *r);

#endif
