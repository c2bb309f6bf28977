#include <string.h>

#include "io/encoding.h"
#include "header.h"
#include "io/output.h"
#include "record.h"
#include "transform.h"

typedef struct job
{
	const cell_transform *transform;
	csv_header header;
	record_parser *row;
	size_t line; /* where the row starts */
	bool ragged;
	bool quote_formulas;
	bool warned_of_context;
	bool warned_of_empty_row;
	bool past_first_row;
} job;

static bool
contains(ue_bytes cell, const char *characters)
{
	for (; *characters != 0; characters++)
		if (memchr(cell.data, *characters, cell.size) != NULL)
			return true;
	return false;
}

static bool
is_digits(const char *start, size_t size, const char *also)
{
	for (size_t i = 0; i < size; i++)
		if ((start[i] < '0' || start[i] > '9') && strchr(also, start[i]) == NULL)
			return false;
	return size > 0;
}

static bool
is_formula(ue_bytes cell)
{
	ue_bytes bare = trimmed(cell);
	const char *start = bare.data;

	if (cell.size > 0 && strchr("\t\r", *(const char *) cell.data) != NULL)
		return true;
	if (bare.size == 0 || strchr("=+-@", start[0]) == NULL)
		return false;
	return start[0] != '-' || !is_digits(start + 1, bare.size - 1, ".");
}

static void
put_cell(const job *j, size_t column, ue_bytes cell)
{
	output_string(column > 0 ? "," : "");
	if (cell.data == NULL)
		return;

	/* Unquoted, the empty string would be NULL, and \. the end of the data. */
	bool quoted = cell.size == 0 || contains(cell, ",\"\r\n") ||
				  (cell.size == 2 && memcmp(cell.data, "\\.", 2) == 0) ||
				  (j->quote_formulas && contains(cell, ";\t"));
	const char *rest = cell.data;
	const char *end = rest + cell.size;
	const char *quote;

	output_string(quoted ? "\"" : "");
	output_string(j->quote_formulas && is_formula(cell) ? "'" : "");
	for (; (quote = memchr(rest, '"', (size_t) (end - rest))) != NULL; rest = quote + 1)
	{
		output_bytes((ue_bytes){rest, (size_t) (quote - rest)});
		output_string("\"\"");
	}
	output_bytes((ue_bytes){rest, (size_t) (end - rest)});
	output_string(quoted ? "\"" : "");
}

static const char *
place(const job *j, size_t column)
{
	return format_text("line %zu, column \"%s\"", j->line, j->header.names[column]);
}

/* A number column would give 7 back for " 7" or "007", and that is another context. */
static bool
may_change_in_database(ue_bytes context)
{
	const char *start = context.data;

	return trimmed(context).size != context.size ||
		   (context.size > 1 && (start[0] == '0' || start[0] == '+') &&
			is_digits(start + 1, context.size - 1, ""));
}

static ue_bytes
context_of_row(job *j)
{
	size_t column = j->header.context_column;
	ue_bytes context = column == NO_COLUMN ? j->transform->context : record_cell(j->row, column);

	if (context.data == NULL)
		die("%s: the context is NULL, and the row has a value that needs one", place(j, column));
	if (column != NO_COLUMN && j->transform->encrypts && !j->warned_of_context &&
		may_change_in_database(context))
	{
		warn_user("%s: the context has blanks around it, or a leading zero or plus\nhint: "
				  "decrypting needs exactly this text; a number column would not give it back",
				  place(j, column));
		j->warned_of_context = true;
	}
	return context;
}

static ue_bytes
transformed(job *j, size_t column, ue_bytes cell)
{
	ue_bytes value;
	ue_result result = j->transform->apply(&value, cell, context_of_row(j), j->transform->argument);

	if (result != UE_OK)
		check(result, place(j, column));
	if (!j->transform->encrypts && !is_text(value))
		die("%s: the decrypted value is not text, so CSV cannot hold it\nhint: decrypt it on its "
			"own, without --csv",
			place(j, column));
	return value;
}

static void
check_width(const job *j)
{
	size_t width = record_width(j->row);
	bool loses_data = false;

	for (size_t i = j->header.width; i < width; i++)
		loses_data = loses_data || record_cell(j->row, i).size > 0;
	if (!loses_data && (j->ragged || (width >= j->header.width && width <= j->header.saved_width)))
		return;
	die("line %zu has %zu cells, and the header names %zu\nhint: %s", j->line, width,
		j->header.width,
		loses_data
			? "quote the cell that holds the delimiter, or name the right one with --delimiter"
			: "if no cell has slipped into another column, --ragged fills short rows with NULLs "
			  "and drops empty extra cells");
}

/* A spreadsheet saves a blank line as delimiters alone, and so does COPY a row of NULLs. */
static bool
is_blank_row(job *j)
{
	for (size_t i = 0; i < j->header.width; i++)
		if (record_cell(j->row, i).data != NULL)
			return false;
	if (!j->transform->encrypts || j->header.saved_width == 1)
		return false;
	if (j->header.context_column == NO_COLUMN && !j->warned_of_empty_row)
		warn_user("line %zu has only empty cells, and becomes a row of NULLs", j->line);
	j->warned_of_empty_row = true;
	return j->header.context_column != NO_COLUMN;
}

static void
warn_of_spaced_cells(const job *j)
{
	size_t spaced = 0;

	for (size_t i = 1; i < j->header.width; i++)
		spaced +=
			record_cell(j->row, i).size > 0 && *(const char *) record_cell(j->row, i).data == ' ';
	if (j->transform->encrypts && 2 * spaced >= j->header.width)
		warn_user("line %zu has spaces after its delimiters, and those become part of the values",
				  j->line);
}

static void
put_row(job *j)
{
	if (is_blank_row(j))
		return;
	if (!j->past_first_row)
		warn_of_spaced_cells(j);
	j->past_first_row = true;
	for (size_t i = 0; i < j->header.width; i++)
	{
		ue_bytes cell = record_cell(j->row, i);

		put_cell(j, i, j->header.chosen[i] && cell.data != NULL ? transformed(j, i, cell) : cell);
	}
	output_string("\n");
	output_end_record();
}

/* Returns whether the row goes on in the next line. */
static bool
take_line(job *j, ue_bytes line, size_t number, bool continues)
{
	bool is_blank = !continues && trimmed(line).size == 0 &&
					memchr(line.data, j->header.delimiter, line.size) == NULL;

	/* With one column, an empty line is how COPY writes NULL. */
	if (is_blank && j->header.saved_width > 1)
		return false;
	j->line = continues ? j->line : number;

	record_state state = record_feed(j->row, line);

	if (state == RECORD_MALFORMED)
		die("line %zu has a quote in the middle of a cell\nhint: put the cell in quotes and double "
			"those within it, or name the right --delimiter",
			number);
	if (state == RECORD_TOO_LARGE)
		die("the row that starts on line %zu is over the limit of %d cells or %zu bytes", j->line,
			MAX_CELLS, MAX_LINE_BYTES);
	if (state == RECORD_COMPLETE)
		check_width(j);
	if (state != RECORD_OPEN)
		put_row(j);
	return state == RECORD_OPEN;
}

void
csv_transform(const options *given, const cell_transform *transform, int input)
{
	line_reader *lines = lines_open(input, given->value[OPT_ENCODING]);
	job j = {transform, csv_read_header(lines, given), .ragged = has_option(given, OPT_RAGGED),
			 .quote_formulas = has_option(given, OPT_QUOTE_FORMULAS)};
	bool continues = false;

	j.row = record_parser_new(j.header.delimiter, false);
	/* A quote that never ends makes COPY fail, where it would commit the rows so far. */
	output_set_failure_marker("\"ue: the output is incomplete\n");
	for (size_t i = 0; i < j.header.width; i++)
		put_cell(&j, i,
				 j.header.names[i][0] != 0
					 ? (ue_bytes){j.header.names[i], strlen(j.header.names[i])}
					 : (ue_bytes){0});
	output_string("\n");
	for (ue_bytes line = lines_next(lines); line.size > 0; line = lines_next(lines))
		continues = take_line(&j, line, lines_number(lines), continues);
	if (continues)
		die("a quote in the row that starts on line %zu never ends\nhint: check whether the file "
			"is cut off",
			j.line);
}
