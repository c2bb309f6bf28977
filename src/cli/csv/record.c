#include <csv.h>
#include <string.h>

#include "doubts.h"
#include "io/lines.h"
#include "record.h"

typedef struct cell
{
	size_t offset;
	size_t size;
	bool is_null;
	bool is_quoted;
} cell;

struct record_parser
{
	struct csv_parser csv;
	record_state state;
	bool lenient;
	size_t bytes_fed;
	/* Of the cell that is being read. */
	size_t cell_bytes;
	bool cell_is_quoted;
	text content;
	cell *cells;
	size_t width;
};

static int
nothing_is_space(unsigned char c)
{
	(void) c;
	return 0;
}

record_parser *
record_parser_new(char delimiter, bool lenient)
{
	record_parser *parser = memory_new(sizeof *parser);

	(void) csv_init(&parser->csv, CSV_EMPTY_IS_NULL | (lenient ? 0 : CSV_STRICT));
	parser->lenient = lenient;
	csv_set_delim(&parser->csv, (unsigned char) delimiter);
	/* Its buffer holds plaintext. */
	csv_set_realloc_func(&parser->csv, memory_resize);
	csv_set_free_func(&parser->csv, memory_free);
	if (!lenient)
		csv_set_space_func(&parser->csv, nothing_is_space);
	return parser;
}

void
record_parser_free(record_parser *parser)
{
	csv_free(&parser->csv);
	text_free(&parser->content);
	memory_free(parser->cells);
	memory_free(parser);
}

static void
end_cell(void *data, size_t size, void *argument)
{
	record_parser *parser = argument;

	parser->cell_bytes = 0;
	if (parser->width > MAX_CELLS)
		return;
	*ARRAY_ADD(parser->cells, parser->width) =
		(cell){parser->content.size, size, data == NULL, parser->cell_is_quoted};
	text_append(&parser->content, data, size);
}

static void
end_record(int ending, void *argument)
{
	(void) ending;
	((record_parser *) argument)->state = RECORD_COMPLETE;
}

static bool
refuse(record_parser *parser, record_state why)
{
	parser->state = why;
	return false;
}

/* It goes from delimiter to delimiter, since libcsv does not tell whether a cell was quoted. */
static bool
parse(record_parser *parser, ue_bytes bytes)
{
	unsigned char delimiter = csv_get_delim(&parser->csv);
	const char *end = (const char *) bytes.data + bytes.size;

	for (const char *at = bytes.data; at < end;)
	{
		const char *next = memchr(at, delimiter, (size_t) (end - at));
		size_t size = (size_t) ((next != NULL ? next + 1 : end) - at);

		if (parser->cell_bytes == 0)
			parser->cell_is_quoted = *at == '"';

		bool is_bare = !parser->lenient && !parser->cell_is_quoted;

		if (is_bare && delimiter != '\t' && has_blanks_before_quote((ue_bytes){at, size}))
			return refuse(parser, RECORD_BLANK_BEFORE_QUOTE);
		/* No line holds a zero byte. */
		csv_set_quote(&parser->csv, is_bare ? 0 : '"');
		parser->cell_bytes += size;
		if (csv_parse(&parser->csv, at, size, end_cell, end_record, parser) != size)
			return refuse(parser, RECORD_MALFORMED);
		at += size;
	}
	return true;
}

record_state
record_feed(record_parser *parser, ue_bytes line)
{
	const char *bytes = line.data;

	if (parser->state != RECORD_OPEN)
	{
		text_clear(&parser->content);
		parser->width = parser->bytes_fed = parser->cell_bytes = 0;
		if (bytes[0] == '\r' || bytes[0] == '\n')
			return parser->state = RECORD_NONE;
	}
	parser->state = RECORD_OPEN;
	parser->bytes_fed += line.size;
	if (parser->bytes_fed > MAX_LINE_BYTES)
		return parser->state = RECORD_TOO_LARGE;

	bool has_ending = bytes[line.size - 1] == '\r' || bytes[line.size - 1] == '\n';

	if (!parse(parser, line) || (!has_ending && !parse(parser, (ue_bytes){"\n", 1})))
		return parser->state;
	return parser->width > MAX_CELLS ? (parser->state = RECORD_TOO_LARGE) : parser->state;
}

size_t
record_open_bytes(const record_parser *parser)
{
	return parser->cell_bytes;
}

size_t
record_width(const record_parser *parser)
{
	return parser->width;
}

ue_bytes
record_cell(const record_parser *parser, size_t index)
{
	if (index >= parser->width || parser->cells[index].is_null)
		return (ue_bytes){0};
	return (ue_bytes){parser->content.data + parser->cells[index].offset,
					  parser->cells[index].size};
}

bool
record_cell_is_quoted(const record_parser *parser, size_t index)
{
	return index < parser->width && parser->cells[index].is_quoted;
}
