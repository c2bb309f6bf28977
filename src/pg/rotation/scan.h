/*
 * Reading every ciphertext of a table.  It goes straight to the storage, so that no policy hides a
 * row and none of the owner's code runs.  The caller decides who may learn what.
 */
#ifndef UEPG_SCAN_H
#define UEPG_SCAN_H

#include "table.h"

#include "access/tableam.h"

/* From first up to, but not including, end. */
typedef struct block_range
{
	BlockNumber first;
	BlockNumber end;
} block_range;

#define ALL_BLOCKS ((block_range){0, MaxBlockNumber})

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
/* Under the active snapshot.  A foreign table is read whole, as its owner. */
void scan_values(const encrypted_table *table, block_range blocks, found_visitor visit,
				 void *argument);
/* The rows from start up to block end, of a table that is not foreign. */
TableScanDesc scan_begin(const encrypted_table *table, ItemPointerData start, BlockNumber end);

#endif
