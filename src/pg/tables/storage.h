/*
 * Where a table's rows are: in this database (local.c), or on the nodes of a cluster.  Whatever
 * works on rows goes through these operations, and need not know which.  module.c plugs both in.
 */
#ifndef UEPG_STORAGE_H
#define UEPG_STORAGE_H

#include "base/errors.h"
#include "base/subxact.h"

#include "storage/itemptr.h"
#include "utils/relcache.h"
#include "utils/snapshot.h"

struct encrypted_table;
struct sweeper;
struct table_sweep;
struct tally;

/* From first up to, but not including, end.  The storage says how blocks are numbered. */
typedef struct block_range
{
	int64 first;
	int64 end;
} block_range;

/* A run of blocks that has rows: the whole table, or one copy of one of its shards. */
typedef struct extent
{
	const char *name;
	block_range blocks;
} extent;

typedef struct stored_value
{
	const ItemPointerData *place; /* invalid where rows have none */
	int column;                   /* an index into the table's encrypted columns */
	Datum ciphertext;
	ue_bytes head;
} stored_value;

typedef void (*value_receiver)(const stored_value *value, void *argument);

/* Those that take a table want it locked, and the caller's rights checked. */
typedef struct storage
{
	/* Then no snapshot or transaction here covers the rows. */
	bool is_remote;
	/* Returns false if the rows have moved meanwhile, so that the tally is worthless. */
	bool (*count)(const struct encrypted_table *table, struct tally *tally);
	List *(*extents)(const struct encrypted_table *table);
	/* These two take blocks of one extent, and are ue_values() and ue_replace_spent(). */
	void (*read)(const struct encrypted_table *table, block_range blocks, value_receiver receive,
				 void *argument);
	int64 (*replace)(const struct encrypted_table *table, block_range blocks, Datum spent,
					 Datum fresh);
	/* Between transactions, on a list of table_sweep.  A cluster sweeps the local ones too. */
	void (*sweep)(struct sweeper *sweeper, const List *due);
	/* Given how many values are still to do. */
	bool (*is_worth_repeating)(const struct table_sweep *sweep, int64 pending);
} storage;

/* What concerns the cluster as a whole.  Where there is none, each finds or does nothing. */
typedef struct cluster_operations
{
	const storage *storage;
	bool (*keeps_rows_of)(Oid relation, Snapshot snapshot);
	/* The OIDs of the tables here that are only parts of others. */
	List *(*shards_here)(void);
	/* Why the table takes no UPDATE and what to do, or NULL. */
	const char *(*update_obstacle)(Relation table);
	/* A sentence for each place that may have ciphertexts, and that no table leads to. */
	List *(*leftovers)(Oid schema);
	void (*share_key_at_commit)(Oid schema, const char *name);
	/* Sets the oldest keys on each node, and waits for its writers.  That stays only if the proof,
	 * which runs next, throws nothing. */
	void (*retire)(Oid schema, const List *keys, work_function proof, void *argument);
	/* Whether that has been done on each node.  True where there is none. */
	bool (*has_retired)(Oid schema, const List *keys);
	void (*unretire)(Oid schema, const ue_key_name *of_keyring);
	/* For a node whose own ue_oldest_keys is empty: what list_oldest_keys() should have given. */
	List *(*oldest_keys_for_new_node)(Oid schema);
} cluster_operations;

extern const storage *local_storage;
extern const cluster_operations *cluster;

#endif
