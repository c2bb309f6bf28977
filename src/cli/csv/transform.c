#include <string.h>

#include "doubts.h"
#include "header.h"
#include "io/encoding.h"
#include "record.h"
#include "transform.h"
#include "writer.h"

/* Past this, a quote that has not ended is more likely a stray one than a long cell. */
#define MAX_OPEN_CELL_BYTES ((size_t) 8 << 20)

typedef struct job
{
	const cell_transform *transform;
	const options *given;
	csv_header header;
	csv_writer writer;
	record_parser *row;
	size_t line;            /* where the row starts */
	bool *warned_of_blanks; /* for each column */
	bool warned_of_context;
	bool warned_of_empty_row;
	bool warned_of_marker;
	bool warned_of_spaces;
} job;

static bool
is_unquoted(const job *j, size_t column, const char *word)
{
	ue_bytes cell = record_cell(j->row, column);

	return cell.size == strlen(word) && !record_cell_is_quoted(j->row, column) &&
		   (cell.size == 0 || memcmp(cell.data, word, cell.size) == 0);
}

/* As for COPY, naming another NULL makes an empty cell the empty string. */
static ue_bytes
cell_at(const job *j, size_t column)
{
	const char *marker = j->given->value[OPT_NULL];
	ue_bytes cell = record_cell(j->row, column);

	/* A short row lacks its last cells, but a blank line has one that is empty. */
	if (marker == NULL || (column > 0 && column >= record_width(j->row)))
		return cell;
	if (is_unquoted(j, column, marker))
		return (ue_bytes){0};
	return cell.data != NULL ? cell : (ue_bytes){"", 0};
}

static const char *
place(const job *j, size_t column)
{
	return format_text("line %zu, column \"%s\"", j->line, j->header.names[column]);
}

static ue_bytes
context_of_row(job *j)
{
	size_t column = j->header.context_column;
	ue_bytes context = column == NO_COLUMN ? j->transform->context : cell_at(j, column);

	if (context.data == NULL)
		die("%s: the context is NULL, and the row has a value that needs one", place(j, column));
	if (column != NO_COLUMN && j->transform->encrypts && !j->warned_of_context &&
		context_may_change(context) != NULL)
	{
		warn_user("%s: the context %s\nhint: decrypting needs exactly this text; write it in the "
				  "file as the database will give it back",
				  place(j, column), context_may_change(context));
		j->warned_of_context = true;
	}
	return context;
}

static ue_bytes
transformed(job *j, size_t column, ue_bytes cell)
{
	ue_bytes value;

	if (j->transform->encrypts && is_ciphertext_already(cell))
		die("%s: the value is a ciphertext already\nhint: leave that column out of --csv, or "
			"decrypt it first",
			place(j, column));
	if (j->header.labels[column] != NULL && !j->warned_of_blanks[column] && has_blanks_around(cell))
	{
		warn_user("%s: the value " BLANK_CHANGES_TAG, place(j, column));
		j->warned_of_blanks[column] = true;
	}

	ue_result result = j->transform->apply(&value, cell, context_of_row(j),
										   j->header.labels[column], j->transform->argument);

	if (result != UE_OK)
		check(result, place(j, column));
	if (!j->transform->encrypts && !is_text(value))
		die("%s: the decrypted value is not text, so CSV cannot hold it\n"
			"hint: decrypt that value by itself, without --csv",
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
	if (!loses_data && (has_option(j->given, OPT_RAGGED) ||
						(width >= j->header.width && width <= j->header.saved_width)))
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
warn_of_spaced_cells(job *j)
{
	size_t spaced = 0;

	for (size_t i = 1; i < j->header.width; i++)
		spaced +=
			record_cell(j->row, i).size > 0 && *(const char *) record_cell(j->row, i).data == ' ';
	j->warned_of_spaces = 2 * spaced >= j->header.width;
	if (j->warned_of_spaces)
		warn_user("line %zu has spaces after its delimiters, and those become part of the values",
				  j->line);
}

static void
warn_of_null_marker(job *j, size_t column)
{
	static const char *const markers[] = {"\\N", "NULL"};

	for (size_t i = 0; !j->warned_of_marker && i < sizeof markers / sizeof markers[0]; i++)
	{
		if (has_option(j->given, OPT_NULL) || !is_unquoted(j, column, markers[i]))
			continue;
		warn_user(
			"%s: an unquoted %s is taken as text\nhint: if it stands for NULL, give --null %s",
			place(j, column), markers[i], shell_word(markers[i]));
		j->warned_of_marker = true;
	}
}

static void
put_row(job *j)
{
	if (is_blank_row(j))
		return;
	if (j->transform->encrypts && !j->warned_of_spaces)
		warn_of_spaced_cells(j);
	for (size_t i = 0; i < j->header.width; i++)
	{
		ue_bytes cell = cell_at(j, i);

		if (j->header.chosen[i] || (j->transform->encrypts && i == j->header.context_column))
			warn_of_null_marker(j, i);
		csv_write_cell(&j->writer,
					   j->header.chosen[i] && cell.data != NULL ? transformed(j, i, cell) : cell);
	}
	csv_end_row(&j->writer);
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
		die("line %zu has a quote in the middle of a quoted cell\n"
			"hint: double each quote within the cell, and put nothing after its closing quote, "
			"not even a space; or name the right --delimiter",
			number);
	if (state == RECORD_BLANK_BEFORE_QUOTE)
		die("line %zu has a space before a cell's opening quote\n"
			"hint: remove the space, or move it inside the quotes if it is part of the value",
			number);
	if (state == RECORD_TOO_LARGE)
		die("the row that starts on line %zu is over the limit of %d cells or %zu bytes", j->line,
			MAX_CELLS, MAX_LINE_BYTES);
	if (state == RECORD_OPEN && record_open_bytes(j->row) > MAX_OPEN_CELL_BYTES &&
		!has_option(j->given, OPT_LONG_ROWS))
		die("a quote in the row that starts on line %zu has not ended after %zu MiB\n"
			"hint: close the quote; if the cell really is that long, give --long-rows",
			j->line, MAX_OPEN_CELL_BYTES >> 20);
	if (state == RECORD_COMPLETE)
		check_width(j);
	if (state != RECORD_OPEN)
		put_row(j);
	return state == RECORD_OPEN;
}

void
csv_check_options(const options *given)
{
	for (int i = 0; i < N_OPTIONS; i++)
		if ((TAKES_CSV & TAKES(i)) != 0)
			option_needs(given, i, OPT_CSV);
}

void
csv_transform(const options *given, const cell_transform *transform, int input)
{
	line_reader *lines = lines_open(input, given->value[OPT_ENCODING]);
	job j = {.transform = transform,
			 .given = given,
			 .header = csv_read_header(lines, given),
			 .writer = {.quotes_formulas = has_option(given, OPT_QUOTE_FORMULAS),
						.may_add_quotes = transform->encrypts}};
	bool continues = false;

	j.warned_of_blanks = memory_new(j.header.width * sizeof(bool));
	j.row = record_parser_new(j.header.delimiter, false);
	for (size_t i = 0; i < j.header.width; i++)
		csv_write_cell(&j.writer, j.header.names[i][0] != 0
									  ? (ue_bytes){j.header.names[i], strlen(j.header.names[i])}
									  : (ue_bytes){0});
	csv_end_row(&j.writer);
	for (ue_bytes line = lines_next(lines); line.size > 0; line = lines_next(lines))
		continues = take_line(&j, line, lines_number(lines), continues);
	if (continues)
		die("a quote in the row that starts on line %zu never ends\nhint: check whether the file "
			"is cut off",
			j.line);
}
