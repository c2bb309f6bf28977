/*
 * The one way in which the extension runs a query.  Like a foreign key's check, it runs as the
 * table's owner, and row-level security hides nothing from it.
 *
 * No privilege on the tables or their schemas is checked, so the caller decides who may ask.  The
 * text must hold nothing of a user's but quoted identifiers.  Whatever can run a user's code, from
 * planning on, happens as the given role.
 *
 * Names are looked up as a superuser, and no lock on a table holds its schema's name.  So a query
 * lists by OID all that it means outside pg_catalog, and fails if analysis finds anything else.
 *
 * SPI cannot do this.  It looks names up as the role that executes, and does so again after an
 * invalidation, when it would apply the policies after all.
 */
#ifndef UEPG_EXECUTE_H
#define UEPG_EXECUTE_H

#include "compat.h"

#include "catalog/pg_type.h"
#include "executor/tuptable.h"
#include "utils/builtins.h"
#include "utils/snapmgr.h"

#define MAX_PARAMETERS 12

typedef struct sql_parameter
{
	Oid type;
	Datum value;
} sql_parameter;

#define TEXT_PARAMETER(string) ((sql_parameter){TEXTOID, CStringGetTextDatum(string)})
#define INT8_PARAMETER(number) ((sql_parameter){INT8OID, Int64GetDatum(number)})

/* Returns whether to go on.  It runs as the role, in memory that is reset after each row. */
typedef bool (*row_receiver)(TupleTableSlot *row, void *argument);

typedef struct meant_column
{
	AttrNumber number;
	const char *name;
	Oid type;
} meant_column;

typedef struct meant_objects
{
	Oid relations[2]; /* the first is the one that the text names first */
	List *columns;    /* of the first */
	Oid functions[2];
	Oid cast_type; /* that, or an array of it */
} meant_objects;

typedef struct sql_query
{
	const char *sql;
	sql_parameter parameters[MAX_PARAMETERS]; /* none is NULL */
	Snapshot snapshot;
	row_receiver receive; /* may be NULL */
	void *argument;
	meant_objects means;
} sql_query;

/* Another role than the caller's can leave no setting, temporary object or deferred trigger. */
void execute_as(Oid role, const sql_query *query);
/* For a query whose columns are all text.  Each row is an array of strings that may be NULL. */
List *execute_for_texts(Oid role, sql_query query);
/* For the extension's own tables.  It sees the latest rows, and fires only ALWAYS triggers. */
void execute_on_catalog(Oid relation, sql_query query);
/* For a trigger: whether that function is what writes to the table, and not a user or a restore. */
bool catalog_write_is_ours(Oid relation);

/*
 * DDL is analysed as it runs, too late for a check.  So its names are held beforehand: the schema's
 * by this, until the transaction ends, and a table's own by a lock on the table.
 */
void hold_schema_name(Oid schema);
void execute_utility(Oid role, const char *sql);

/* The statement's, or the transaction's where an expression is evaluated outside any statement. */
static inline Snapshot
current_snapshot(void)
{
	return ActiveSnapshotSet() ? GetActiveSnapshot() : GetTransactionSnapshot();
}

/* For when an object is no longer what an earlier look showed.  Trying again may help. */
void fail_for_change(const char *what);

/* Quoted and qualified; it takes no lock. */
const char *relation_name(Oid relation);
/* InvalidOid if it has been dropped. */
Oid relation_owner(Oid relation);
bool caller_owns(Oid relation);

#endif
