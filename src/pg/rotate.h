/* The state of one CALL ue_rotate, shared by its sweeps (rotate.c) and its counts (census.c). */
#ifndef UEPG_ROTATION_H
#define UEPG_ROTATION_H

#include "tables/batch.h"
#include "base/cache.h"
#include "catalog/progress.h"

#include "datatype/timestamp.h"

/* What a count found in one table. */
typedef struct census
{
	bool complete;
	/* Why it is not, if another transaction was in the way or for good. */
	bool blocked;
	const char *failure;
	/* Values under the token's old key, and those of them that a sweep could rotate. */
	int64 remaining;
	int64 pending;
	block_range pending_blocks;
	/* What the caller must be told of the others. */
	List *findings;
} census;

/* How a table's last sweep went. */
typedef struct sweep_outcome
{
	int64 values_tried;
	bool met_locks;
	bool has_triggers;
	const char *failure; /* an error that would only come again */
	const char *remedy;
} sweep_outcome;

typedef struct table_task
{
	Oid relation;
	sweep_outcome swept;
	census counted;
} table_task;

typedef struct rotation
{
	Oid schema;
	MemoryContext memory; /* survives commits */
	ArrayType *chosen;
	/* With parts, it sweeps its share once, and the caller does the counting. */
	share rows;
	int batch_size;
	double max_rate; /* 0 for none */
	ue_info token;
	cache_entry *pinned;
	ue_updater *updater;
	progress progress;
	TransactionId started_at;
	TimestampTz next_batch_at;
	List *tasks;
} rotation;

/* Counts the table in a transaction of its own. */
void census_take(const rotation *r, table_task *task);
/* Warns of all that is left.  Returns how many values remain, or -1 if that is unknown. */
int64 census_report(const rotation *r);

#endif
