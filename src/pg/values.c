/* How the ue command reads values and stores fresh ones, running no user's code as itself. */
#include "tables/batch.h"

#include "executor/spi.h"
#include "funcapi.h"
#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"

#include "base/array.h"
#include "base/extension.h"

enum
{
	ARG_RELATION,
	ARG_FIRST_BLOCK,
	ARG_END_BLOCK,
	ARG_SPENT,
	ARG_FRESH
};

/* A token to a larger suite adds more noise than a plain one, but less than two. */
#define NEARLY_SPENT 1

static block_range
blocks_argument(FunctionCallInfo fcinfo)
{
	int64 first = Max(0, PG_GETARG_INT64(ARG_FIRST_BLOCK));
	int64 end = Max(first, PG_GETARG_INT64(ARG_END_BLOCK));

	return (block_range){Min(first, MaxBlockNumber), Min(end, MaxBlockNumber)};
}

static encrypted_table *
table_argument(FunctionCallInfo fcinfo, LOCKMODE lock)
{
	Oid relation = PG_GETARG_OID(ARG_RELATION);
	char kind = get_rel_relkind(relation);
	encrypted_table *table = NULL;

	if (kind == RELKIND_RELATION || kind == RELKIND_MATVIEW || kind == RELKIND_FOREIGN_TABLE)
		table = table_open_encrypted(extension_schema(fcinfo), relation, lock);
	if (table == NULL)
		ereport(ERROR, errcode(ERRCODE_WRONG_OBJECT_TYPE),
				errmsg("%s is not a table that holds rows", table_name(relation)));
	return table;
}

typedef struct listing
{
	ReturnSetInfo *output;
	const encrypted_table *table;
	bool *readable;
} listing;

static void
put_value(const found_value *value, void *argument)
{
	const listing *l = argument;
	Datum values[] = {PointerGetDatum(&value->row),
					  DirectFunctionCall1(namein, CStringGetDatum(value->column->name)),
					  value->ciphertext};
	bool nulls[] = {!ItemPointerIsValid(&value->row), false, false};

	if (l->readable[value->column - l->table->columns])
		tuplestore_putvalues(l->output->setResult, l->output->setDesc, values, nulls);
}

PG_FUNCTION_INFO_V1(uepg_values);

Datum
uepg_values(PG_FUNCTION_ARGS)
{
	encrypted_table *table = table_argument(fcinfo, AccessShareLock);
	listing l = {(ReturnSetInfo *) fcinfo->resultinfo, table,
				 palloc(table->n_columns * sizeof(bool))};
	bool any_readable = false;

	for (int i = 0; i < table->n_columns; i++)
	{
		l.readable[i] = caller_sees_all_of(table, &table->columns[i]);
		any_readable = any_readable || l.readable[i];
	}
	if (!any_readable)
		aclcheck_error(ACLCHECK_NO_PRIV, OBJECT_TABLE, RelationGetRelationName(table->relation));
	InitMaterializedSRF(fcinfo, 0);
	scan_values(table, blocks_argument(fcinfo), ALL_ROWS, put_value, &l);
	table_close_encrypted(table);
	return (Datum) 0;
}

typedef struct replacements
{
	unpacked_array spent;
	unpacked_array fresh;
} replacements;

static int
index_of(const replacements *r, Datum ciphertext)
{
	if (datum_info(ciphertext, UE_KIND_CIPHERTEXT).updates_left > NEARLY_SPENT)
		return -1;

	ue_bytes stored = datum_bytes(ciphertext);

	for (int i = 0; i < r->spent.count; i++)
	{
		ue_bytes spent = datum_bytes(r->spent.values[i]);

		if (spent.size == stored.size && memcmp(spent.data, stored.data, stored.size) == 0)
			return i;
	}
	return -1;
}

static bool
has_replacement(Datum ciphertext, void *argument)
{
	return index_of(argument, ciphertext) >= 0;
}

static void
replace(Datum *ciphertexts, int count, void *argument)
{
	const replacements *r = argument;

	for (int i = 0; i < count; i++)
		ciphertexts[i] = r->fresh.values[index_of(r, ciphertexts[i])];
}

/* ue_rotating() is true for these writes, so they are held to what a rotation could have done. */
static void
check_replacements(const replacements *r)
{
	bool valid = r->spent.count == r->spent.slots && r->fresh.count == r->fresh.slots &&
				 r->spent.count == r->fresh.count;

	for (int i = 0; valid && i < r->spent.count; i++)
	{
		ue_info spent = datum_info(r->spent.values[i], UE_KIND_CIPHERTEXT);
		ue_info fresh = datum_info(r->fresh.values[i], UE_KIND_CIPHERTEXT);

		valid = spent.updates_left <= NEARLY_SPENT && ue_same_keyring(&spent.key, &fresh.key) &&
				spent.key.epoch < fresh.key.epoch && spent.mode == fresh.mode &&
				spent.padded_size == fresh.padded_size;
	}
	if (!valid)
		ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				errmsg("each spent value needs a fresh one of the same size, under a later key of "
					   "its keyring"));
}

PG_FUNCTION_INFO_V1(uepg_replace_spent);

Datum
uepg_replace_spent(PG_FUNCTION_ARGS)
{
	replacements r = {array_unpack(PG_GETARG_DATUM(ARG_SPENT)),
					  array_unpack(PG_GETARG_DATUM(ARG_FRESH))};
	block_range blocks = blocks_argument(fcinfo);
	sweep s = {.end = blocks.end, .max_rows = INT_MAX};
	int64 replaced = 0;

	check_replacements(&r);
	PreventCommandIfReadOnly("ue_replace_spent()");
	if (!caller_owns(PG_GETARG_OID(ARG_RELATION)))
		aclcheck_error(ACLCHECK_NOT_OWNER, OBJECT_TABLE, table_name(PG_GETARG_OID(ARG_RELATION)));

	encrypted_table *table = table_argument(fcinfo, RowExclusiveLock);

	ItemPointerSet(&s.next, blocks.first, FirstOffsetNumber);
	SPI_connect();
	while (table_is_rewritable(table) && !sweep_is_done(&s))
		replaced +=
			batch_rewrite(&s, table, &(rewriter){has_replacement, replace, &r}).values_rewritten;
	SPI_finish();
	table_close_encrypted(table);
	PG_RETURN_INT64(replaced);
}
