/*
 * The one way in which the extension runs a query.  Like a foreign key's check, it runs as the
 * table's owner, and row-level security hides nothing from it.
 *
 * No privilege on the tables or their schemas is checked, so the caller decides who may ask.  The
 * text must hold nothing of a user's but quoted identifiers: names are looked up as a superuser,
 * in pg_catalog alone.  Whatever can run a user's code, from planning on, happens as the given
 * role.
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

#define MAX_PARAMETERS 9

typedef struct sql_parameter
{
	Oid type;
	Datum value;
} sql_parameter;

#define TEXT_PARAMETER(string) ((sql_parameter){TEXTOID, CStringGetTextDatum(string)})
#define INT8_PARAMETER(number) ((sql_parameter){INT8OID, Int64GetDatum(number)})

/* Returns whether to go on.  It runs as the role, in memory that is reset after each row. */
typedef bool (*row_receiver)(TupleTableSlot *row, void *argument);

typedef struct sql_query
{
	const char *sql;
	sql_parameter parameters[MAX_PARAMETERS]; /* none is NULL */
	Snapshot snapshot;
	row_receiver receive; /* may be NULL */
	void *argument;
} sql_query;

/* Another role than the caller's can leave no setting, temporary object or deferred trigger. */
void execute_as(Oid role, const sql_query *query);
/* For a query whose columns are all text.  Each row is an array of strings that may be NULL. */
List *execute_for_texts(Oid role, sql_query query);
/* For the extension's own tables.  It sees the latest rows, and fires only ALWAYS triggers. */
void execute_on_catalog(Oid relation, sql_query query);
/* DDL, as the caller and with the caller's privileges. */
void execute_utility(const char *sql);

/* The statement's, or the transaction's where an expression is evaluated outside any statement. */
static inline Snapshot
current_snapshot(void)
{
	return ActiveSnapshotSet() ? GetActiveSnapshot() : GetTransactionSnapshot();
}

/* InvalidOid if it has been dropped. */
Oid relation_owner(Oid relation);
bool caller_owns(Oid relation);

#endif
