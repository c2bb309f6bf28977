/*
 * ue_extents, ue_values and ue_replace_spent: how the ue command reads values and stores fresh
 * ones, running no user's code as itself.
 */
#include "tables/replace.h"

#include "funcapi.h"
#include "miscadmin.h"
#include "utils/lsyscache.h"

#include "base/execute.h"
#include "base/extension.h"
#include "base/transaction.h"
#include "tables/access.h"

enum
{
	ARG_RELATION,
	ARG_FIRST_BLOCK,
	ARG_END_BLOCK,
	ARG_SPENT,
	ARG_FRESH
};

static block_range
blocks_argument(FunctionCallInfo fcinfo)
{
	int64 first = Max(0, PG_GETARG_INT64(ARG_FIRST_BLOCK));

	return (block_range){first, Max(first, PG_GETARG_INT64(ARG_END_BLOCK))};
}

static const encrypted_table *
lock_argument(FunctionCallInfo fcinfo, LOCKMODE lock)
{
	Oid relation = PG_GETARG_OID(ARG_RELATION);
	char kind = get_rel_relkind(relation);
	const encrypted_table *table = NULL;

	if (kind == RELKIND_RELATION || kind == RELKIND_MATVIEW || kind == RELKIND_FOREIGN_TABLE)
		table = lock_encrypted_table(extension_schema(fcinfo), relation, lock);
	if (table == NULL)
		ereport(ERROR, errcode(ERRCODE_WRONG_OBJECT_TYPE),
				errmsg("%s is not a table that holds rows", relation_name(relation)));
	return table;
}

typedef struct listing
{
	ReturnSetInfo *output;
	const encrypted_table *table;
	Bitmapset *readable_columns;
} listing;

static listing
start_listing(FunctionCallInfo fcinfo)
{
	const encrypted_table *table = lock_argument(fcinfo, AccessShareLock);
	listing l = {(ReturnSetInfo *) fcinfo->resultinfo, table};

	for (int i = 0; i < list_length(table->columns); i++)
		if (caller_may_read(table, column_at(table, i)))
			l.readable_columns = bms_add_member(l.readable_columns, i);
	if (l.readable_columns == NULL)
		ereport(ERROR, errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
				errmsg("permission denied for table %s", get_rel_name(table->oid)),
				caller_owns(table->oid)
					? errhint("It takes USAGE on the schema, and SELECT on every row. Under "
							  "FORCE ROW LEVEL SECURITY, that takes BYPASSRLS.")
					: 0);
	if (read_obstacle(table) != NULL)
		refuse_to_read(table, read_obstacle(table));
	InitMaterializedSRF(fcinfo, 0);
	return l;
}

PG_FUNCTION_INFO_V1(uepg_extents);

Datum
uepg_extents(PG_FUNCTION_ARGS)
{
	listing l = start_listing(fcinfo);

	foreach_ptr (const extent, e, l.table->storage->extents(l.table))
	{
		Datum values[] = {CStringGetTextDatum(e->name), Int64GetDatum(e->blocks.first),
						  Int64GetDatum(e->blocks.end), BoolGetDatum(l.table->storage->is_remote)};

		tuplestore_putvalues(l.output->setResult, l.output->setDesc, values,
							 (bool[lengthof(values)]){false});
	}
	return (Datum) 0;
}

static void
put_value(const stored_value *value, void *argument)
{
	const listing *l = argument;
	Datum name =
		DirectFunctionCall1(namein, CStringGetDatum(column_at(l->table, value->column)->name));

	if (bms_is_member(value->column, l->readable_columns))
		tuplestore_putvalues(l->output->setResult, l->output->setDesc,
							 (Datum[]){PointerGetDatum(value->place), name, value->ciphertext},
							 (bool[]){!ItemPointerIsValid(value->place), false, false});
}

PG_FUNCTION_INFO_V1(uepg_values);

Datum
uepg_values(PG_FUNCTION_ARGS)
{
	listing l = start_listing(fcinfo);

	l.table->storage->read(l.table, blocks_argument(fcinfo), put_value, &l);
	return (Datum) 0;
}

PG_FUNCTION_INFO_V1(uepg_replace_spent);

Datum
uepg_replace_spent(PG_FUNCTION_ARGS)
{
	Datum spent = PG_GETARG_DATUM(ARG_SPENT);
	Datum fresh = PG_GETARG_DATUM(ARG_FRESH);
	Oid relation = PG_GETARG_OID(ARG_RELATION);

	check_replacements(spent, fresh);
	PreventCommandIfReadOnly("ue_replace_spent()");
	transaction_wait_briefly();

	/* Only an owner may queue for a lock that writers take, and it may be one no longer by then. */
	const encrypted_table *table =
		caller_owns(relation) ? lock_argument(fcinfo, RowExclusiveLock) : NULL;

	if (table == NULL || !caller_owns(relation))
	{
		aclcheck_error(ACLCHECK_NOT_OWNER, OBJECT_TABLE, relation_name(relation));
		pg_unreachable();
	}
	PG_RETURN_INT64(table->storage->replace(table, blocks_argument(fcinfo), spent, fresh));
}
