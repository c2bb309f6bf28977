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

#include "tables/rows.h"

#include "metadata.h"

/* The values that one column of one shard holds under one key, whose suite is left out. */
typedef struct shard_count
{
	int64 shard;
	int column;
	ue_key_name key;
	int64 n_values;
	uint32 updates_left;
} shard_count;

/*
 * Where a shard's copies differ, each key gets the highest of their counts.  Returns false if a
 * shard has moved.  It throws if a node fails.
 */
bool count_in_shards(const encrypted_table *table, void (*add)(const shard_count *, void *),
					 void *argument);

typedef struct shard_sweep
{
	Oid schema;
	ue_bytes token;
	int batch_size;
	double max_rate; /* for all nodes together; 0 for no limit */
	row_share share;
	/* The statements that are running; and those of them whose values no other counts too. */
	List *remotes;
	List *counted;
} shard_sweep;

void start_sweeping_shards(shard_sweep *sweep, const List *placements);

/*
 * Such a table's blocks are numbered from placement to placement: block b of the one with id p is
 * p * 2^32 + b.  These two take a range within one.
 */
typedef void (*value_receiver)(const ItemPointerData *place, const char *column, Datum ciphertext,
							   void *argument);

void read_shard_values(const encrypted_table *table, int64 first_block, int64 end_block,
					   value_receiver receive, void *argument);
/* As ue_replace_spent(), and in the shard's other copies too.  The arrays are in text form. */
int64 replace_in_shard(const encrypted_table *table, int64 first_block, int64 end_block,
					   const char *spent, const char *fresh);

#endif
