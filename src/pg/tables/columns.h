/*
 * The one list of the encrypted columns.  It is read from the catalogs and locks no user's table,
 * so a table that somebody holds stops only the work on that table.
 */
#ifndef UEPG_COLUMNS_H
#define UEPG_COLUMNS_H

#include "shape.h"
#include "storage.h"

#include "catalog/pg_class.h"
#include "storage/lockdefs.h"

#include "base/execute.h"

typedef struct encrypted_column
{
	AttrNumber number;
	const char *name;
	Oid type;
	shape shape;
	bool generated;
} encrypted_column;

/* A table, partitioned table, materialized view or foreign table. */
typedef struct encrypted_table
{
	Oid oid;
	const char *name; /* quoted and qualified */
	char kind;
	Oid owner;
	Oid filenode;
	int32 estimated_blocks;
	const storage *storage;
	List *ancestors; /* OIDs, the nearest first */
	List *columns;
	bool has_lost_field; /* of a composite, since the snapshot */
	Oid schema;          /* the extension's */
	Oid ciphertext_type;
	/* These are set only under a lock. */
	const char *unreadable; /* why this session cannot read the rows, and what to do; or NULL */
	const char *unwritable; /* likewise, if the table takes no plain UPDATE */
	bool is_populated;
	bool has_children;
	bool has_tid_ranges;
	bool has_triggers;
	bool has_update_statement_trigger;
} encrypted_table;

static inline const encrypted_column *
column_at(const encrypted_table *table, int index)
{
	return list_nth(table->columns, index);
}

/* Some tables with their descendants, or all.  A shard is among them only if it is listed. */
typedef struct chosen_tables
{
	bool all;
	List *oids;
	List *left_out; /* foreign tables that the caller deals with where they are stored */
} chosen_tables;

#define ALL_TABLES ((chosen_tables){.all = true})

/* From a regclass[] that may be NULL.  Refuses a table that has no encrypted column under it. */
chosen_tables chosen_tables_argument(FunctionCallInfo fcinfo, int argument);

/* All tables but the foreign ones in this regclass[]. */
chosen_tables all_tables_but_argument(FunctionCallInfo fcinfo, int argument);

/* The OIDs, of shards and views too.  A dirty snapshot gives those that are still uncommitted. */
List *relations_with_ciphertext(Oid schema, Snapshot snapshot);
/* In the order of their OIDs, as the snapshot shows the catalogs. */
List *list_encrypted_tables(Oid schema, chosen_tables chosen, Snapshot snapshot);
/* As it is now, or NULL if it is no longer such a table.  The transaction keeps the lock. */
encrypted_table *lock_encrypted_table(Oid schema, Oid relation, LOCKMODE lock);
/*
 * Whether the snapshot is new enough for the locked table.  ALTER TABLE and TRUNCATE are not
 * MVCC-safe: an older snapshot finds the table empty, or misses a column.  The lock does not stop
 * a field's being dropped, or the table's being distributed, so ask after reading.
 */
bool snapshot_can_read(Snapshot snapshot, const encrypted_table *table);
/* For a query on the locked table, which names its encrypted columns. */
meant_objects meaning_table(const encrypted_table *table);
BlockNumber blocks_in(const encrypted_table *table);
/* Whether an open transaction has added, or may have added, an encrypted column. */
bool encrypted_columns_are_being_added(Oid schema);

#endif
