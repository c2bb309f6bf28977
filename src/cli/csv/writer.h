/*
 * CSV on standard output, as COPY reads it.  Should the command stop, even by SIGKILL, the output
 * must not end between two rows, or COPY would commit those so far.  So it is flushed within a row.
 */
#ifndef UE_CLI_CSV_WRITER_H
#define UE_CLI_CSV_WRITER_H

#include "io/memory.h"

typedef struct csv_writer
{
	bool quotes_formulas;
	/*
	 * Whether a cell may be quoted just so that a flush can fall inside the quotes.  If not, the
	 * output is exactly COPY's own, and a flush leaves the row short of cells instead.
	 */
	bool may_add_quotes;
	size_t column;
	bool row_has_begun;
} csv_writer;

/* A cell without data is NULL. */
void csv_write_cell(csv_writer *writer, ue_bytes cell);
void csv_end_row(csv_writer *writer);

#endif
