/* Reading a table's ciphertexts, with one SELECT as its owner. */
#ifndef UEPG_ROWS_H
#define UEPG_ROWS_H

#include "columns.h"

#include "storage/itemptr.h"

#include "base/toast.h"

/* One of several connections' share of a table's rows.  With no parts it is all of them. */
typedef struct row_share
{
	int part;
	int parts;
} row_share;

/* From this argument and the next. */
row_share row_share_argument(FunctionCallInfo fcinfo, int argument);

/* The rows of a share from first up to, but not including, end. */
typedef struct row_range
{
	ItemPointerData first;
	ItemPointerData end;
	row_share share;
	bool in_any_order;
} row_range;

row_range rows_in_blocks(int64 first, int64 end, row_share share);

typedef struct encrypted_row
{
	const encrypted_table *table;
	ItemPointerData place; /* invalid where rows have none */
	/* For each encrypted column. */
	const Datum *cells;
	const bool *nulls;
	toast_reader *toast; /* may be NULL */
} encrypted_row;

/* Returns whether to go on.  It runs as the owner, in memory that is reset after each row. */
typedef bool (*row_visitor)(const encrypted_row *row, void *argument);

/*
 * In the order of their places, unless the range lets that go.  The table is locked, has no
 * read_obstacle(), and the snapshot can read it.  A foreign table is read whole, by part 0.
 */
void read_rows(const encrypted_table *table, row_range range, Snapshot snapshot, row_visitor visit,
			   void *argument);

/* The same, ciphertext by ciphertext. */
void read_values(const encrypted_table *table, row_range range, Snapshot snapshot,
				 value_receiver receive, void *argument);

/* Visits each ciphertext that the row has in that column. */
void visit_cell(const encrypted_row *row, int column, value_receiver visit, void *argument);

/* Such as "row (0,1) of public.t". */
const char *row_name(const ItemPointerData *place, const char *table);

#endif
