/* CSV records by libcsv, with COPY's convention: an unquoted empty cell is NULL. */
#ifndef UE_CLI_CSV_RECORD_H
#define UE_CLI_CSV_RECORD_H

#include "io/memory.h"

/* PostgreSQL takes 1,600 columns, and a spreadsheet this many. */
#define MAX_CELLS 16384

typedef struct record_parser record_parser;

typedef enum record_state
{
	RECORD_NONE, /* the line was blank */
	RECORD_OPEN, /* a quoted cell goes on in the next line */
	RECORD_COMPLETE,
	RECORD_MALFORMED, /* a quoted cell goes on after a lone quote */
	RECORD_BLANK_BEFORE_QUOTE,
	RECORD_TOO_LARGE
} record_state;

/*
 * A lenient parser trims cells and takes stray quotes: good for a header, never for data.  Any
 * parser takes a quote for text unless the cell starts with one.  With tabs that holds even after
 * blanks, since most writers of such files quote nothing.
 */
record_parser *record_parser_new(char delimiter, bool lenient);
void record_parser_free(record_parser *parser);
/* Takes one line, with its ending unless it is the last. */
record_state record_feed(record_parser *parser, ue_bytes line);

/* How much of the open cell it has been given. */
size_t record_open_bytes(const record_parser *parser);

/* Of the record just completed.  A NULL cell, and one past the end, has no data. */
size_t record_width(const record_parser *parser);
ue_bytes record_cell(const record_parser *parser, size_t index);
bool record_cell_is_quoted(const record_parser *parser, size_t index);

#endif
