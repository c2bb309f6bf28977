/* Finding the header, its delimiter and the named columns. */
#ifndef UE_CLI_CSV_HEADER_H
#define UE_CLI_CSV_HEADER_H

#include "io/lines.h"
#include "options.h"

#define NO_COLUMN SIZE_MAX

typedef struct csv_header
{
	char delimiter;
	size_t width;
	/* With the nameless columns that a spreadsheet leaves at the end. */
	size_t saved_width;
	/* Trimmed, and spelt as in the options where they name it. */
	const char **names;
	bool *chosen;
	const char **labels; /* NULL for a column without --search */
	size_t context_column;
} csv_header;

/* The LABEL of --search COLUMN=LABEL.  It dies of wrong usage if that has another form. */
const char *csv_label_in(const char *option);
/* Reads up to the header's last line.  It dies unless every named column is there exactly once. */
csv_header csv_read_header(line_reader *lines, const options *given);

#endif
