#include "rows.h"

#include "access/xlog.h"
#include "miscadmin.h"
#include "storage/bufmgr.h"
#include "utils/builtins.h"
#include "utils/guc.h"
#include "utils/memutils.h"
#include "utils/snapmgr.h"

#include "base/execute.h"

typedef struct scan
{
	const encrypted_table *table;
	found_visitor visit;
	void *argument;
	MemoryContext row_memory;
	found_value found;
} scan;

share
share_argument(FunctionCallInfo fcinfo, int argument)
{
	require_argument(fcinfo, argument, "part");
	require_argument(fcinfo, argument + 1, "number of parts");

	share given = {PG_GETARG_INT32(argument), PG_GETARG_INT32(argument + 1)};

	if (given.part < 0 || given.part >= given.parts)
		ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				errmsg("part must be from 0 to parts - 1"), errhidesecrets());
	return given;
}

const char *
scan_obstacle(const encrypted_table *table)
{
	if (RELATION_IS_OTHER_TEMP(table->relation))
		return "It is a temporary table of another session.";
	if (RecoveryInProgress() && !RelationIsPermanent(table->relation))
		return "It is unlogged, and this server is a standby.";
	if (table_kind(table) == RELKIND_FOREIGN_TABLE &&
		!caller_owns(RelationGetRelid(table->relation)))
		return "It is a foreign table of another role.";
	return NULL;
}

static void
report_value(Datum ciphertext, void *argument)
{
	scan *s = argument;

	s->found.ciphertext = ciphertext;
	s->found.header = datum_info(ciphertext, UE_KIND_CIPHERTEXT);
	s->visit(&s->found, s->argument);
}

static void
report_cell(scan *s, const encrypted_column *column, Datum cell, bool is_null)
{
	MemoryContext caller = MemoryContextSwitchTo(s->row_memory);

	CHECK_FOR_INTERRUPTS();
	s->found.column = column;
	if (!is_null)
		visit_values(cell, column->type, s->table->ciphertext_type, report_value, s);
	MemoryContextSwitchTo(caller);
	MemoryContextReset(s->row_memory);
}

TableScanDesc
scan_begin(const encrypted_table *table, ItemPointerData start, BlockNumber end)
{
	ItemPointerData last;

	/* No row has offset 0, so this lies between two blocks. */
	ItemPointerSet(&last, end, 0);
	return table_beginscan_tidrange(table->relation, GetActiveSnapshot(), &start, &last);
}

/* Damage on disk is of no use to report without its place. */
static void
name_row(void *argument)
{
	const scan *s = argument;

	errcontext("row (%u,%u) of %s", ItemPointerGetBlockNumberNoCheck(&s->found.row),
			   ItemPointerGetOffsetNumberNoCheck(&s->found.row), s->table->name);
}

static void
scan_local(scan *s, block_range blocks, share ours)
{
	TupleTableSlot *row = table_slot_create(s->table->relation, NULL);
	ItemPointerData start;

	ItemPointerSet(&start, blocks.first, FirstOffsetNumber);

	TableScanDesc rows = scan_begin(s->table, start, blocks.end);
	ErrorContextCallback place = {error_context_stack, name_row, s};

	error_context_stack = &place;
	while (table_scan_getnextslot_tidrange(rows, ForwardScanDirection, row))
	{
		if (!share_includes(ours, &row->tts_tid))
			continue;
		s->found.row = row->tts_tid;
		for (int i = 0; i < s->table->n_columns; i++)
		{
			bool is_null;
			Datum cell = slot_getattr(row, s->table->columns[i].number, &is_null);

			report_cell(s, &s->table->columns[i], cell, is_null);
		}
	}
	error_context_stack = place.previous;
	table_endscan(rows);
	ExecDropSingleTupleTableSlot(row);
}

static void
scan_foreign_column(scan *s, const encrypted_column *column)
{
	const char *sql =
		psprintf("SELECT %s FROM ONLY %s", quote_identifier(column->name), s->table->name);
	Portal cursor =
		SPI_cursor_open_with_args(NULL, sql, 0, NULL, NULL, NULL, true, CURSOR_OPT_NO_SCROLL);

	for (SPI_cursor_fetch(cursor, true, 1); SPI_processed > 0; SPI_cursor_fetch(cursor, true, 1))
	{
		SPITupleTable *rows = SPI_tuptable;
		bool is_null;
		Datum cell = SPI_getbinval(rows->vals[0], rows->tupdesc, 1, &is_null);

		report_cell(s, column, cell, is_null);
		SPI_freetuptable(rows);
	}
	SPI_cursor_close(cursor);
}

static void
scan_foreign(scan *s)
{
	saved_role caller = role_become(s->table->owner);

	SPI_connect();
	ItemPointerSetInvalid(&s->found.row);
	for (int i = 0; i < s->table->n_columns; i++)
		scan_foreign_column(s, &s->table->columns[i]);
	SPI_finish();
	role_restore(caller);
}

void
scan_values(const encrypted_table *table, block_range blocks, share rows, found_visitor visit,
			void *argument)
{
	const char *obstacle = scan_obstacle(table);

	if (obstacle != NULL)
		ereport(ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				errmsg("cannot read %s", table->name), errdetail("%s", obstacle));

	scan s = {table, visit, argument,
			  AllocSetContextCreate(CurrentMemoryContext, "ue scan", ALLOCSET_DEFAULT_SIZES)};

	if (table_kind(table) != RELKIND_FOREIGN_TABLE)
		scan_local(&s, blocks, rows);
	else if (rows.part == 0)
		scan_foreign(&s);
	MemoryContextDelete(s.row_memory);
}
