/* A column that the user has named, with the tables that store it. */
#ifndef UE_CLI_DB_COLUMN_H
#define UE_CLI_DB_COLUMN_H

#include "query.h"

/* A query's start: "tree" has the table $1 and its descendants, with pg_class's columns. */
#define WITH_TREE                                                                                  \
	"WITH RECURSIVE family (member) AS (SELECT $1::oid "                                           \
	"UNION SELECT inhrelid FROM pg_inherits, family WHERE inhparent = member), "                   \
	"tree AS (SELECT oid::regclass AS rel, * FROM pg_class JOIN family ON oid = member) "

/*
 * SQL, of a row "a" of pg_attribute: a word that changes with the column's name or type, even if
 * that is changed back, and with whatever else decides its values' text: labels and fields.
 */
#define COLUMN_VERSION                                                                             \
	"a.xmin::text || CASE WHEN a.atttypid < 16384 THEN '' ELSE (WITH RECURSIVE part (type) AS ("   \
	"    SELECT a.atttypid UNION SELECT unnest(ARRAY[typbasetype, typelem] "                       \
	"    || ARRAY(SELECT rngsubtype FROM pg_range WHERE type IN (rngtypid, rngmultitypid)) "       \
	"    || ARRAY(SELECT atttypid FROM pg_attribute WHERE attrelid = typrelid AND attnum > 0)) "   \
	"    FROM part JOIN pg_type ON oid = type) "                                                   \
	"SELECT concat('+', sum(hashtext(version))) FROM part JOIN pg_type ON oid = type, LATERAL ("   \
	"    SELECT xmin::text FROM pg_enum WHERE enumtypid = type UNION ALL "                         \
	"    SELECT xmin::text FROM pg_attribute WHERE attrelid = typrelid) v (version)) END"

typedef struct table
{
	database *db;
	const char *oid;
	const char *name; /* quoted and qualified */
} table;

typedef struct column
{
	const char *name; /* NULL if there is no such column */
	const char *quoted;
	int64_t number;
	const char *comment; /* may be NULL */
	const char *version;
	/* As SQL.  The collation is NULL if it is the type's own. */
	const char *type;
	const char *collation;
	/* Below any domains. */
	const char *base_type;
	bool is_bytea;
	bool is_ciphertext;
	bool is_ciphertext_array;
	bool domain_is_not_null;
	bool is_filled_by_database; /* from a default, or as an identity */
} column;

/* Each takes a name as it is stored, or as SQL would write it, and dies if there is none. */
table require_table(database *db, const char *name);
column require_column(const table *t, const char *name);
/* The same, but the column has no name if there is none. */
column find_column_as_given(const table *t, const char *name);
/* It dies if the column has been dropped. */
column require_column_number(const table *t, const char *number);
/* By its exact name. */
column find_column(const table *t, const char *name);

/* The OID, name and size in blocks of each table of the tree that stores rows. */
rows *list_leaves(const table *t);
/* SQL, for a select list: the column's ciphertext, or a row for each one of its array. */
const char *ciphertexts_in(const column *c, const char *schema);
/* SQL, for a reading, that gives the column's text form in UTF-8, as a bytea. */
const char *text_form_of(const char *quoted_column);
/* SQL, for a reading: whether that form would come back as another text. */
const char *text_form_is_lossy(const char *quoted_column);

#endif
