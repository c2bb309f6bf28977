/*
 * The statement is UPDATE ... SET c = ue_rewritten(ctid, n, c) WHERE ctid = ANY ($1).  Looking the
 * new values up by a function spares a join, and an array that would copy them all.
 */
#include "write.h"

#include "catalog/pg_type.h"
#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"

#include "base/extension.h"
#include "base/execute.h"
#include "rotating.h"

typedef struct pending_write
{
	const encrypted_table *table;
	const new_row *rows;
	int count;
} pending_write;

static const pending_write *being_written;

static int
compare_places(const void *a, const void *b)
{
	return ItemPointerCompare((ItemPointer) a, (ItemPointer) b);
}

static Oid
base_type_of(const encrypted_table *table, const encrypted_column *column)
{
	return column->shape == SHAPE_ARRAY ? get_array_type(table->ciphertext_type)
										: table->ciphertext_type;
}

PG_FUNCTION_INFO_V1(uepg_rewritten);

Datum
uepg_rewritten(PG_FUNCTION_ARGS)
{
	const pending_write *write = being_written;
	int column = PG_GETARG_INT32(1);
	const new_row *row = NULL;

	if (write != NULL && !PG_ARGISNULL(0) && !PG_ARGISNULL(1) && column >= 0 &&
		column < write->table->n_columns &&
		get_fn_expr_rettype(fcinfo->flinfo) ==
			base_type_of(write->table, &write->table->columns[column]))
		row = bsearch(PG_GETARG_POINTER(0), write->rows, write->count, sizeof(new_row),
					  compare_places);
	if (row == NULL)
		ereport(ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				errmsg("ue_rewritten() is for the internal use of ue_rotate"));
	if (row->cells[column] != 0)
		return row->cells[column];
	fcinfo->isnull = PG_ARGISNULL(2);
	return PG_GETARG_DATUM(2);
}

static bool
column_changes(const pending_write *write, int column)
{
	for (int i = 0; i < write->count; i++)
		if (write->rows[i].cells[column] != 0)
			return true;
	return false;
}

/* The casts make the call match exactly, so that no overload can take it, and recheck domains. */
static char *
update_statement(const pending_write *write)
{
	const encrypted_table *table = write->table;
	const char *separator = "";
	StringInfoData sql;

	initStringInfo(&sql);
	appendStringInfo(&sql, "UPDATE ONLY %s SET ", table->name);
	for (int i = 0; i < table->n_columns; i++)
	{
		const char *name = quote_identifier(table->columns[i].name);

		if (!column_changes(write, i))
			continue;
		appendStringInfo(&sql, "%s%s = %s(ctid, %d, %s::%s)", separator, name,
						 extension_name(table->schema, "ue_rewritten"), i, name,
						 format_type_be_qualified(base_type_of(table, &table->columns[i])));
		separator = ", ";
	}
	appendStringInfoString(&sql, " WHERE ctid OPERATOR(pg_catalog.=) ANY ($1)");
	return sql.data;
}

/*
 * As for a foreign key check, FORCE ROW LEVEL SECURITY must not hide rows from the owner.  That is
 * settled when the statement is prepared, so the triggers' own queries keep their policies.  A
 * generic plan expects few rows, and so fetches them by place however large the batch.
 */
static SPIPlanPtr
prepare_for_all_rows(const char *sql)
{
	Oid argument_type = TIDARRAYOID;
	Oid user;
	int security;

	GetUserIdAndSecContext(&user, &security);
	SetUserIdAndSecContext(user, security | SECURITY_NOFORCE_RLS);

	SPIPlanPtr plan = SPI_prepare_cursor(sql, 1, &argument_type, CURSOR_OPT_GENERIC_PLAN);

	SetUserIdAndSecContext(user, security);
	if (plan == NULL)
		elog(ERROR, "could not prepare \"%s\"", sql);
	return plan;
}

static Datum
places_of(const new_row *rows, int count)
{
	Datum *places = palloc(count * sizeof(Datum));

	for (int i = 0; i < count; i++)
		places[i] = PointerGetDatum(&rows[i].place);
	return PointerGetDatum(
		construct_array(places, count, TIDOID, sizeof(ItemPointerData), false, TYPALIGN_SHORT));
}

void
write_rows(const encrypted_table *table, new_row *rows, int count)
{
	pending_write write = {table, rows, count};

	if (being_written != NULL)
		ereport(ERROR, errcode(ERRCODE_OBJECT_IN_USE),
				errmsg("a rotation cannot start within another"));
	qsort(rows, count, sizeof(new_row), compare_places);

	Datum places = places_of(rows, count);
	saved_role caller = role_become(table->owner);
	SPIPlanPtr plan = prepare_for_all_rows(update_statement(&write));

	being_written = &write;
	rotating_set(true);
	PG_TRY();
	{
		if (SPI_execute_plan(plan, &places, NULL, false, 0) != SPI_OK_UPDATE)
			elog(ERROR, "could not update %s", table->name);
	}
	PG_FINALLY();
	{
		being_written = NULL;
		rotating_set(false);
	}
	PG_END_TRY();
	SPI_freeplan(plan);
	role_restore(caller);
}
