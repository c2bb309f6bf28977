/*
 * Reading every ciphertext of a table.  It goes straight to the storage, so that no policy hides a
 * row and none of the owner's code runs.  The caller decides who may learn what.
 */
#ifndef UEPG_SCAN_H
#define UEPG_SCAN_H

#include "columns.h"

#include "access/tableam.h"

/* From first up to, but not including, end. */
typedef struct block_range
{
	BlockNumber first;
	BlockNumber end;
} block_range;

#define ALL_BLOCKS ((block_range){0, MaxBlockNumber})

/* One of several connections' share of a table's rows.  With no parts it is all of them. */
typedef struct share
{
	int part;
	int parts;
} share;

#define ALL_ROWS ((share){0, 0})

/* Short runs of rows, so that neighbours in TOAST stay together and small tables still divide. */
static inline bool
share_includes(share s, ItemPointer row)
{
	return s.parts == 0 ||
		   (ItemPointerGetBlockNumber(row) + ItemPointerGetOffsetNumber(row) / 32) % s.parts ==
			   (unsigned) s.part;
}

/* From this argument and the next. */
share share_argument(FunctionCallInfo fcinfo, int argument);

typedef struct found_value
{
	const encrypted_column *column;
	ItemPointerData row; /* invalid in a foreign table */
	Datum ciphertext;
	ue_info header;
} found_value;

/* It runs in memory that is reset after each row. */
typedef void (*found_visitor)(const found_value *value, void *argument);

/* Why this session cannot read the table's rows, as a sentence; or NULL. */
const char *scan_obstacle(const encrypted_table *table);
/* Under the active snapshot.  A foreign table is read whole, as its owner, by part 0. */
void scan_values(const encrypted_table *table, block_range blocks, share rows, found_visitor visit,
				 void *argument);
/* The rows from start up to block end, of a table that is not foreign. */
TableScanDesc scan_begin(const encrypted_table *table, ItemPointerData start, BlockNumber end);

#endif
