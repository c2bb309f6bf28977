/* The state of one CALL ue_rotate, shared by its rounds (rotate.c) and its report. */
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
} table_sweep;

typedef struct rotation
{
	sweeper sweeper;
	Datum token;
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

/* Warns of all that the last count found.  Returns how many values remain, or -1 if unknown. */
int64 report_remaining(const rotation *r);

#endif
