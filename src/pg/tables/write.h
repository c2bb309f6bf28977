/* The UPDATE that stores a batch. */
#ifndef UEPG_WRITE_H
#define UEPG_WRITE_H

#include "columns.h"

typedef struct new_row
{
	ItemPointerData place;
	/* One for each encrypted column, of its base type; 0 keeps what is there. */
	Datum *cells;
} new_row;

/* The rows must be locked.  They get sorted. */
void write_rows(const encrypted_table *table, new_row *rows, int count);

#endif
