#include "rows.h"

#include "catalog/pg_inherits.h"

/* Short runs of rows, so that neighbours in TOAST stay together and small tables still divide. */
#define ROWS_IN_RUN 32

row_share
row_share_argument(FunctionCallInfo fcinfo, int argument)
{
	require_argument(fcinfo, argument, "part");
	require_argument(fcinfo, argument + 1, "number of parts");

	row_share given = {PG_GETARG_INT32(argument), PG_GETARG_INT32(argument + 1)};

	if (given.part < 0 || given.part >= given.parts)
		ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				errmsg("part must be from 0 to parts - 1"), errhidesecrets());
	return given;
}

static bool
is_in_share(const ItemPointerData *place, row_share share)
{
	uint32 run = ItemPointerGetBlockNumberNoCheck(place) +
				 ItemPointerGetOffsetNumberNoCheck(place) / ROWS_IN_RUN;

	return share.parts == 0 || run % share.parts == (uint32) share.part;
}

row_range
rows_in_blocks(int64 first, int64 end, row_share share)
{
	row_range range = {.share = share};

	ItemPointerSet(&range.first, Min(first, MaxBlockNumber), FirstOffsetNumber);
	ItemPointerSet(&range.end, Min(end, MaxBlockNumber), FirstOffsetNumber);
	return range;
}

const char *
row_name(const ItemPointerData *place, const char *table)
{
	return psprintf("row (%u,%u) of %s", ItemPointerGetBlockNumberNoCheck(place),
					ItemPointerGetOffsetNumberNoCheck(place), table);
}

typedef struct cell_visit
{
	const encrypted_row *row;
	int column;
	value_receiver visit;
	void *argument;
} cell_visit;

static void
visit_with_head(Datum ciphertext, void *argument)
{
	const cell_visit *v = argument;
	object_head head =
		v->row->toast != NULL ? toast_read_head(v->row->toast, ciphertext) : datum_head(ciphertext);

	v->visit(&(stored_value){&v->row->place, v->column, ciphertext, head_bytes(&head)},
			 v->argument);
}

void
visit_cell(const encrypted_row *row, int column, value_receiver visit, void *argument)
{
	if (!row->nulls[column])
		visit_values(row->cells[column], column_at(row->table, column)->type,
					 row->table->ciphertext_type, visit_with_head,
					 &(cell_visit){row, column, visit, argument});
}

typedef struct reading
{
	encrypted_row row;
	row_share share;
	row_visitor visit;
	void *argument;
} reading;

/* Damage on disk is of no use to report without its place. */
static void
name_row(void *argument)
{
	const encrypted_row *row = argument;

	if (ItemPointerIsValid(&row->place))
		errcontext("%s", row_name(&row->place, row->table->name));
}

static bool
receive_row(TupleTableSlot *slot, void *argument)
{
	reading *r = argument;
	ErrorContextCallback context = {error_context_stack, name_row, &r->row};

	if (!slot->tts_isnull[0])
		r->row.place = *(ItemPointer) DatumGetPointer(slot->tts_values[0]);
	if (!slot->tts_isnull[0] && !is_in_share(&r->row.place, r->share))
		return true;
	r->row.cells = slot->tts_values + 1;
	r->row.nulls = slot->tts_isnull + 1;
	error_context_stack = &context;

	bool more = r->visit(&r->row, r->argument);

	error_context_stack = context.previous;
	return more;
}

static bool
spans_table(row_range range)
{
	return ItemPointerCompare(&range.first, &(ItemPointerData){.ip_posid = FirstOffsetNumber}) <=
			   0 &&
		   ItemPointerGetBlockNumberNoCheck(&range.end) == MaxBlockNumber;
}

void
read_rows(const encrypted_table *table, row_range range, Snapshot snapshot, row_visitor visit,
		  void *argument)
{
	/* A columnar table refuses any query that mentions ctid. */
	bool has_places =
		table->has_tid_ranges || (table->kind != RELKIND_FOREIGN_TABLE && !spans_table(range));
	bool is_whole = range.in_any_order && spans_table(range);
	/* An extension that keeps rows elsewhere may take ONLY, or a range of places, to omit them. */
	bool is_only = table->has_children || !is_whole;
	toast_reader toast = {CurrentMemoryContext};
	reading r = {{table, .toast = &toast}, range.share, visit, argument};
	StringInfoData sql;

	if (!table->is_populated || (!has_places && range.share.part > 0))
		return;
	initStringInfo(&sql);
	appendStringInfoString(&sql, has_places ? "SELECT ctid" : "SELECT NULL::tid");
	for (int i = 0; i < list_length(table->columns); i++)
		appendStringInfo(&sql, ", %s", quote_identifier(column_at(table, i)->name));
	appendStringInfo(&sql, " FROM %s %s", is_only ? "ONLY" : "", table->name);
	if (has_places && !is_whole)
		appendStringInfo(&sql, " WHERE ctid >= $1 AND ctid < $2%s",
						 table->has_tid_ranges ? "" : " ORDER BY ctid");
	execute_as(table->owner, &(sql_query){sql.data,
										  {{TIDOID, PointerGetDatum(&range.first)},
										   {TIDOID, PointerGetDatum(&range.end)}},
										  snapshot,
										  receive_row,
										  &r,
										  meaning_table(table)});
	toast_reader_close(&toast);
	/* Our lock lets a child be added. */
	if (!is_only && has_subclass(table->oid))
		fail_for_change(table->name);
}

static bool
visit_row(const encrypted_row *row, void *argument)
{
	const cell_visit *v = argument;

	for (int column = 0; column < list_length(row->table->columns); column++)
		visit_cell(row, column, v->visit, v->argument);
	return true;
}

void
read_values(const encrypted_table *table, row_range range, Snapshot snapshot,
			value_receiver receive, void *argument)
{
	read_rows(table, range, snapshot, visit_row,
			  &(cell_visit){.visit = receive, .argument = argument});
}
