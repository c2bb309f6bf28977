/* Finding the relations that hold ciphertexts, and what the caller may do with them. */
#ifndef UEPG_TABLE_H
#define UEPG_TABLE_H

#include "shape.h"

#include "utils/array.h"
#include "utils/rel.h"

typedef struct encrypted_column
{
	AttrNumber number;
	const char *name;
	Oid type;
	shape shape;
	bool generated;
} encrypted_column;

typedef struct encrypted_table
{
	Relation relation;
	const char *name; /* quoted and qualified */
	Oid owner;
	Oid schema; /* the extension's */
	Oid ciphertext_type;
	int n_columns;
	encrypted_column columns[FLEXIBLE_ARRAY_MEMBER];
} encrypted_table;

/*
 * The OIDs, in order, of the tables, materialized views and foreign tables with an encrypted
 * column: among the chosen ones and their descendants, or everywhere if chosen is NULL.
 */
List *tables_find(Oid schema, ArrayType *chosen);
/* Whether an open transaction has added, or may have added, an encrypted column. */
bool tables_are_being_added(Oid schema);

/* NULL if it has been dropped.  The lock stays until the transaction ends. */
encrypted_table *table_open_encrypted(Oid schema, Oid relation, LOCKMODE lock);
void table_close_encrypted(encrypted_table *table);
/* Quoted and qualified, for messages; it takes no lock. */
const char *table_name(Oid relation);

static inline char
table_kind(const encrypted_table *table)
{
	return table->relation->rd_rel->relkind;
}

Oid table_owner(Oid relation);
bool caller_owns(Oid relation);
/* Whether the caller has the owner's rights, or could SELECT the column of every row. */
bool caller_sees_all_of(const encrypted_table *table, const encrypted_column *column);

#endif
