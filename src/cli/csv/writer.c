#include <string.h>

#include "io/lines.h"
#include "io/output.h"
#include "writer.h"

/* A quote that never ends makes COPY fail. */
#define IN_QUOTES "ue: the output is incomplete\n"
#define OUT_OF_QUOTES "\"" IN_QUOTES

static bool
contains(ue_bytes cell, const char *characters)
{
	for (; *characters != 0; characters++)
		if (memchr(cell.data, *characters, cell.size) != NULL)
			return true;
	return false;
}

static bool
is_formula(ue_bytes cell)
{
	ue_bytes bare = trimmed(cell);
	const char *start = bare.data;
	size_t digits = 1;

	if (cell.size > 0 && strchr("\t\r", *(const char *) cell.data) != NULL)
		return true;
	if (bare.size == 0 || strchr("=+-@", start[0]) == NULL)
		return false;
	while (digits < bare.size && strchr("0123456789.", start[digits]) != NULL)
		digits++;
	return start[0] != '-' || bare.size == 1 || digits < bare.size;
}

/* Unquoted, the empty string would be NULL, \. the end of the data, and U+FEFF a BOM. */
static bool
needs_quotes(const csv_writer *writer, ue_bytes cell)
{
	return cell.size == 0 || contains(cell, ",\"\r\n") ||
		   (cell.size == 2 && memcmp(cell.data, "\\.", 2) == 0) ||
		   (cell.size >= 3 && memcmp(cell.data, "\xEF\xBB\xBF", 3) == 0) ||
		   (writer->quotes_formulas && contains(cell, ";\t"));
}

static void
write_within_quotes(ue_bytes cell)
{
	const char *end = (const char *) cell.data + cell.size;

	for (const char *at = cell.data;;)
	{
		size_t size = (size_t) (end - at) < OUTPUT_SLACK ? (size_t) (end - at) : OUTPUT_SLACK;
		const char *quote = memchr(at, '"', size);

		if (output_room() <= 0)
			output_flush(IN_QUOTES);
		if (size == 0)
			return;
		size = quote != NULL ? (size_t) (quote + 1 - at) : size;
		output_bytes((ue_bytes){at, size});
		output_string(quote != NULL ? "\"" : "");
		at += size;
	}
}

void
csv_write_cell(csv_writer *writer, ue_bytes cell)
{
	if (!writer->may_add_quotes && writer->row_has_begun && output_room() <= 0)
		output_flush(OUT_OF_QUOTES);
	output_string(writer->column > 0 ? "," : "");
	writer->row_has_begun = writer->column++ > 0 || cell.data != NULL;
	if (cell.data == NULL)
		return;

	bool quoted = needs_quotes(writer, cell) ||
				  (writer->may_add_quotes && output_room() <= (int64_t) cell.size);

	output_string(quoted ? "\"" : "");
	output_string(writer->quotes_formulas && is_formula(cell) ? "'" : "");
	if (quoted)
		write_within_quotes(cell);
	else
		output_bytes(cell);
	output_string(quoted ? "\"" : "");
}

void
csv_end_row(csv_writer *writer)
{
	output_string("\n");
	writer->column = 0;
	writer->row_has_begun = false;
	if (output_room() < -OUTPUT_MAX_OVERDUE)
		output_flush(OUT_OF_QUOTES);
}
