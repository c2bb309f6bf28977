/*
 * ue_values and ue_replace_spent: how the ue command reads values and stores fresh ones, running no
 * user's code as itself.
 */
#include "tables/batch.h"

#include "access/xact.h"
#include "funcapi.h"
#include "miscadmin.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"

#include "base/array.h"
#include "base/execute.h"
#include "base/extension.h"
#include "catalog/timescale.h"
#include "tables/access.h"
#include "citus/shards.h"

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

static row_range
blocks_argument(FunctionCallInfo fcinfo)
{
	int64 first = Max(0, PG_GETARG_INT64(ARG_FIRST_BLOCK));
	int64 end = Max(first, PG_GETARG_INT64(ARG_END_BLOCK));

	return rows_in_blocks(Min(first, MaxBlockNumber), Min(end, MaxBlockNumber), (row_share){0});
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

static Snapshot
snapshot_for(const encrypted_table *table)
{
	Snapshot snapshot = RegisterSnapshot(current_snapshot());

	if (snapshot_can_read(snapshot, table))
		return snapshot;
	UnregisterSnapshot(snapshot);
	if (IsolationUsesXactSnapshot())
		ereport(ERROR, errcode(ERRCODE_T_R_SERIALIZATION_FAILURE),
				errmsg("%s was created or rewritten after the snapshot was taken", table->name),
				errhint("Try again in a new transaction."));
	return RegisterSnapshot(GetTransactionSnapshot());
}

typedef struct listing
{
	ReturnSetInfo *output;
	const encrypted_table *table;
	List *readable_columns;
	const encrypted_row *row;
	int column;
} listing;

static void
put_fields(const listing *l, const ItemPointerData *place, const char *column, Datum ciphertext)
{
	Datum values[] = {PointerGetDatum(place), DirectFunctionCall1(namein, CStringGetDatum(column)),
					  ciphertext};
	bool nulls[] = {!ItemPointerIsValid(place), false, false};

	tuplestore_putvalues(l->output->setResult, l->output->setDesc, values, nulls);
}

static void
put_value(Datum ciphertext, ue_bytes head, void *argument)
{
	const listing *l = argument;

	put_fields(l, &l->row->place, column_at(l->table, l->column)->name, ciphertext);
}

static void
put_if_readable(const ItemPointerData *place, const char *column, Datum ciphertext, void *argument)
{
	const listing *l = argument;

	for (int i = 0; i < list_length(l->readable_columns); i++)
		if (strcmp(column_at(l->table, list_nth_int(l->readable_columns, i))->name, column) == 0)
			put_fields(l, place, column, ciphertext);
}

static bool
put_row(const encrypted_row *row, void *argument)
{
	listing *l = argument;

	l->row = row;
	for (int i = 0; i < list_length(l->readable_columns); i++)
	{
		l->column = list_nth_int(l->readable_columns, i);
		visit_cell(row, l->column, put_value, l);
	}
	return true;
}

static void
refuse_to_read(const encrypted_table *table, const char *obstacle)
{
	ereport(ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
			errmsg("cannot read %s", table->name), errdetail("%s", obstacle));
}

PG_FUNCTION_INFO_V1(uepg_values);

Datum
uepg_values(PG_FUNCTION_ARGS)
{
	const encrypted_table *table = lock_argument(fcinfo, AccessShareLock);
	listing l = {(ReturnSetInfo *) fcinfo->resultinfo, table};

	for (int i = 0; i < list_length(table->columns); i++)
		if (caller_may_read(table, column_at(table, i)))
			l.readable_columns = lappend_int(l.readable_columns, i);
	if (l.readable_columns == NIL)
		ereport(ERROR, errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
				errmsg("permission denied for table %s", get_rel_name(table->oid)),
				caller_owns(table->oid)
					? errhint("It takes a role that may SELECT every row. Under FORCE ROW LEVEL "
							  "SECURITY, that is one with BYPASSRLS.")
					: 0);
	if (read_obstacle(table) != NULL)
		refuse_to_read(table, read_obstacle(table));
	InitMaterializedSRF(fcinfo, 0);
	if (table->is_sharded)
	{
		read_shard_values(table, PG_GETARG_INT64(ARG_FIRST_BLOCK), PG_GETARG_INT64(ARG_END_BLOCK),
						  put_if_readable, &l);
		return (Datum) 0;
	}

	Snapshot snapshot = snapshot_for(table);

	if (table->ancestors != NIL &&
		list_member_oid(timescale_compressed_chunks(snapshot), table->oid))
		refuse_to_read(table, COMPRESSED_CHUNK);
	read_rows(table, blocks_argument(fcinfo), snapshot, put_row, &l);
	UnregisterSnapshot(snapshot);
	return (Datum) 0;
}

typedef struct replacements
{
	unpacked_array spent;
	unpacked_array fresh;
} replacements;

/* Whether a token within its keyring could refuse the value. */
static bool
may_need_replacing(ue_info value)
{
	return value.updates_left <= NEARLY_SPENT || is_tagged(value);
}

static int
index_of(const replacements *r, Datum ciphertext)
{
	if (!may_need_replacing(datum_info(ciphertext, UE_KIND_CIPHERTEXT)))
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
has_replacement(Datum ciphertext, ue_bytes head, void *argument)
{
	return index_of(argument, ciphertext) >= 0;
}

static Datum
replacement_for(const replacements *r, Datum ciphertext)
{
	int index = index_of(r, ciphertext);

	return index < 0 ? ciphertext : r->fresh.values[index];
}

static Datum
replace(FunctionCallInfo fcinfo, Datum value, bool is_array, void *argument)
{
	if (!is_array)
		return replacement_for(argument, value);

	unpacked_array array = array_unpack(value);

	for (int i = 0; i < array.count; i++)
		array.values[i] = replacement_for(argument, array.values[i]);
	return array_repack(&array, ARR_ELEMTYPE(array.original));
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

		valid =
			may_need_replacing(spent) && ue_same_keyring(&spent.key, &fresh.key) &&
			spent.key.epoch < fresh.key.epoch && spent.mode == fresh.mode &&
			spent.padded_size == fresh.padded_size &&
			strcmp(datum_tag(r->spent.values[i]).label, datum_tag(r->fresh.values[i]).label) == 0;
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
	batch_request request = {.how = &(rewriter){has_replacement, replace, &r},
							 .range = blocks_argument(fcinfo),
							 .max_rows = INT_MAX};
	int64 replaced = 0;

	check_replacements(&r);
	PreventCommandIfReadOnly("ue_replace_spent()");
	if (!caller_owns(PG_GETARG_OID(ARG_RELATION)))
		aclcheck_error(ACLCHECK_NOT_OWNER, OBJECT_TABLE,
					   relation_name(PG_GETARG_OID(ARG_RELATION)));
	request.table = lock_argument(fcinfo, RowExclusiveLock);
	if (request.table->is_sharded)
		PG_RETURN_INT64(replace_in_shard(
			request.table, PG_GETARG_INT64(ARG_FIRST_BLOCK), PG_GETARG_INT64(ARG_END_BLOCK),
			OidOutputFunctionCall(F_ARRAY_OUT, PG_GETARG_DATUM(ARG_SPENT)),
			OidOutputFunctionCall(F_ARRAY_OUT, PG_GETARG_DATUM(ARG_FRESH))));
	while (is_rewritable(request.table) &&
		   ItemPointerCompare(&request.range.first, &request.range.end) < 0)
	{
		batch_result batch;

		rewrite_batch(&batch, &request);
		replaced += batch.values_rewritten;
		request.range.first = batch.next;
	}
	PG_RETURN_INT64(replaced);
}
