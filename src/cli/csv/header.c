#include <locale.h>
#include <stdlib.h>
#include <string.h>
#include <wchar.h>

#include "header.h"
#include "record.h"

/* How far down a header is looked for, and how long it and a title may be. */
#define MAX_LINES_ABOVE 50
#define MAX_HEAD_BYTES ((size_t) 1 << 20)

/* NAME, or NAME@N for the Nth column of that name. */
typedef struct wanted_column
{
	char *name;
	size_t occurrence;
} wanted_column;

/* The input as it reads with one delimiter. */
typedef struct reading
{
	char delimiter;
	record_parser *parser;
	size_t start_line; /* of its current record */
	bool open;
	size_t widest_above;
} reading;

typedef struct search
{
	wanted_column *wanted; /* the context column comes last */
	size_t n_wanted;
	reading readings[3];
	size_t n_readings;
	/* The closest miss, for the error. */
	size_t most_found;
	const char *missing;
	size_t missing_line;
} search;

static char *
trimmed_copy(ue_bytes bytes)
{
	ue_bytes name = trimmed(bytes);

	return format_text("%.*s", (int) name.size, name.size > 0 ? (const char *) name.data : "");
}

static size_t
occurrence_in(const char *suffix)
{
	return suffix != NULL && suffix[0] == '@' && suffix[1 + strspn(suffix + 1, "0123456789")] == 0
			   ? strtoul(suffix + 1, NULL, 10)
			   : 0;
}

/* Returns what follows the closing quote. */
static const char *
unquote(text *name, const char *at)
{
	for (at++; at[0] != '"' || at[1] == '"'; at += at[0] == '"' ? 2 : 1)
	{
		if (at[0] == 0)
			die_of_usage("a quote in a column's name never ends\nhint: write a name with a comma "
						 "as in --csv '\"name, full\",ssn'");
		text_append(name, at, 1);
	}
	return at + 1;
}

/* Takes one name, which may be in quotes.  Returns where it ends. */
static const char *
add_wanted(search *s, const char *start, const char *separators)
{
	bool is_quoted = start[strspn(start, " ")] == '"';
	text quoted = {0};

	if (is_quoted)
		start = unquote(&quoted, start + strspn(start, " "));

	size_t size = strcspn(start, separators);
	char *rest = trimmed_copy((ue_bytes){start, size});
	char *suffix = is_quoted ? rest : strrchr(rest, '@');
	wanted_column wanted = {is_quoted ? trimmed_copy(text_bytes(quoted)) : rest,
							occurrence_in(suffix)};

	if (wanted.occurrence > 0)
		*suffix = 0;
	if (wanted.name[0] == 0 || (is_quoted && rest[0] != 0))
		die_of_usage("a column's name is empty, or goes on after its quotes\nhint: write the list "
					 "as in --csv ssn,notes");
	*ARRAY_ADD(s->wanted, s->n_wanted) = wanted;
	return start + size;
}

static const char *
split_label(wanted_column *column, const char *option)
{
	search own = {0};
	const char *end = strchr(option, '=') != NULL ? add_wanted(&own, option, "=") : "";

	if (*end != '=')
		die_of_usage("with --csv, --search needs the column too\nhint: write it as in --search "
					 "email=users.email");
	*column = own.wanted[0];
	return end + 1;
}

const char *
csv_label_in(const char *option)
{
	wanted_column column;

	return split_label(&column, option);
}

static const char *
delimiters_from(const options *given)
{
	const char *option = given->value[OPT_DELIMITER];

	if (option == NULL)
		return ",;\t";
	if (strcmp(option, "tab") == 0 || strcmp(option, "\\t") == 0)
		return "\t";
	if (strlen(option) != 1 || (unsigned char) option[0] >= 0x80 ||
		strchr("\"\r\n", option[0]) != NULL)
		die_of_usage("--delimiter needs one ASCII character other than a quote, or \"tab\"");
	return option;
}

static search
start_search(const options *given)
{
	const char *list = given->value[OPT_CSV];
	search s = {0};

	while (*(list = add_wanted(&s, list, ",")) != 0)
		list++;
	if (has_option(given, OPT_CONTEXT_COLUMN))
		(void) add_wanted(&s, given->value[OPT_CONTEXT_COLUMN], "");
	for (const char *d = delimiters_from(given); *d != 0; d++)
		s.readings[s.n_readings++] =
			(reading){.delimiter = *d, .parser = record_parser_new(*d, true)};
	return s;
}

static wchar_t *
widened(const char *name)
{
	wchar_t *wide = memory_new((strlen(name) + 1) * sizeof *wide);

	return mbstowcs(wide, name, strlen(name)) == (size_t) -1 ? (memory_free(wide), NULL) : wide;
}

/* In any letter case, beyond ASCII too. */
static bool
same_name(const char *a, const char *b)
{
	wchar_t *wide_a = widened(a);
	wchar_t *wide_b = widened(b);
	bool same =
		wide_a != NULL && wide_b != NULL ? wcscasecmp(wide_a, wide_b) == 0 : strcasecmp(a, b) == 0;

	memory_free(wide_a);
	memory_free(wide_b);
	return same;
}

static char *
name_in(const reading *r, size_t column)
{
	return trimmed_copy(record_cell(r->parser, column));
}

static size_t
find_column(const reading *r, const wanted_column *wanted, size_t *matches)
{
	size_t found = NO_COLUMN;

	*matches = 0;
	for (size_t i = 0; i < record_width(r->parser); i++)
	{
		char *name = name_in(r, i);

		if (same_name(name, wanted->name) &&
			(++*matches == wanted->occurrence || wanted->occurrence == 0))
			found = i;
		memory_free(name);
	}
	return found;
}

static bool
names_all_columns(search *s, const reading *r)
{
	const char *missing = NULL;
	size_t found = 0, matches;

	for (size_t i = 0; i < s->n_wanted; i++)
	{
		if (find_column(r, &s->wanted[i], &matches) != NO_COLUMN)
			found++;
		else if (missing == NULL)
			missing = s->wanted[i].name;
	}
	if (missing != NULL && (s->missing == NULL || found > s->most_found))
	{
		s->most_found = found;
		s->missing = missing;
		s->missing_line = r->start_line;
	}
	return missing == NULL;
}

static size_t
filled_cells(const reading *r)
{
	size_t filled = 0;

	for (size_t i = 0; i < record_width(r->parser); i++)
		filled += record_cell(r->parser, i).size > 0;
	return filled;
}

/* Returns whether the line completes a header. */
static bool
feed(search *s, reading *r, ue_bytes line, size_t number)
{
	if (!r->open && trimmed(line).size == 0)
		return false;
	if (!r->open)
		r->start_line = number;
	r->open = record_feed(r->parser, line) == RECORD_OPEN;
	if (r->open)
		return false;
	if (names_all_columns(s, r))
		return true;
	if (filled_cells(r) > r->widest_above)
		r->widest_above = filled_cells(r);
	return false;
}

static const reading *
find_header(search *s, line_reader *lines, bool is_first)
{
	size_t bytes = 0;

	for (size_t seen = 0; seen < MAX_LINES_ABOVE && bytes < MAX_HEAD_BYTES;)
	{
		ue_bytes line = lines_next(lines);
		const reading *found = NULL;
		bool any_open = false;

		bytes += line.size;
		if (line.size == 0 || bytes >= MAX_HEAD_BYTES)
			break;
		for (reading *r = s->readings; r < s->readings + s->n_readings; r++)
		{
			bool is_header = feed(s, r, line, lines_number(lines));

			if (is_header && found != NULL &&
				record_width(r->parser) + record_width(found->parser) > 2)
				die("line %zu reads as a header with more than one delimiter\nhint: name the right "
					"one with --delimiter",
					r->start_line);
			found = is_header && found == NULL ? r : found;
			any_open = any_open || r->open;
		}
		if (found != NULL)
			return found;
		seen += trimmed(line).size > 0;
		if (is_first && seen > 0 && !any_open)
			break;
	}
	/* The header's own cells are not listed: without a header they would be data. */
	if (s->missing == NULL)
		die("the input has no header line%s",
			bytes >= MAX_HEAD_BYTES ? " within its first MiB" : "");
	die("line %zu: the header has no column \"%s\"\nhint: check the name; --delimiter and --skip "
		"say how to read the header, and a name with a comma goes in double quotes",
		s->missing_line, s->missing);
}

static void
choose_column(csv_header *header, const reading *r, const wanted_column *wanted, bool is_context)
{
	size_t matches;
	size_t column = find_column(r, wanted, &matches);

	if (matches > 1 && wanted->occurrence == 0)
		die("line %zu: the header names column \"%s\" %zu times\nhint: say which are meant, as in "
			"--%s %s@1",
			r->start_line, wanted->name, matches, is_context ? "context-column" : "csv",
			wanted->name);
	if (header->chosen[column])
		die_of_usage("column \"%s\" is named twice in the options%s", wanted->name,
					 is_context ? ": the context must stay readable" : "");
	header->names[column] = wanted->name;
	header->chosen[column] = !is_context;
	if (is_context)
		header->context_column = column;
}

static void
choose_label(csv_header *header, const reading *r, const char *option)
{
	wanted_column wanted;
	const char *label = split_label(&wanted, option);
	size_t matches;
	size_t column = find_column(r, &wanted, &matches);

	if (column == NO_COLUMN || !header->chosen[column])
		die_of_usage("--search names column \"%s\", and --csv does not", wanted.name);
	if (matches > 1 && wanted.occurrence == 0)
		die_of_usage("the header names column \"%s\" %zu times\nhint: say which is meant, as in "
					 "--search %s@1=LABEL",
					 wanted.name, matches, wanted.name);
	if (header->labels[column] != NULL)
		die_of_usage("--search names column \"%s\" twice", wanted.name);
	header->labels[column] = label;
}

csv_header
csv_read_header(line_reader *lines, const options *given)
{
	search s = start_search(given);

	(void) setlocale(LC_CTYPE, "C.UTF-8");
	for (uint32_t skipped = option_number(given, OPT_SKIP, 0, UINT32_MAX, 0);
		 skipped > 0 && lines_next(lines).size > 0;)
		skipped--;

	const reading *r = find_header(&s, lines, has_option(given, OPT_SKIP));
	size_t width = record_width(r->parser);
	csv_header header = {r->delimiter,
						 width,
						 width,
						 memory_new(width * sizeof(char *)),
						 memory_new(width * sizeof(bool)),
						 memory_new(width * sizeof(char *)),
						 NO_COLUMN};

	/* A title is narrower than the table.  What is as wide may be its real header, or data. */
	if (r->widest_above > 1 && r->widest_above >= filled_cells(r))
		die("line %zu has the named columns, but a line above it looks like a header or data "
			"too\nhint: if line %zu is the header, give --skip %zu",
			r->start_line, r->start_line, r->start_line - 1);
	if (r->widest_above > 0)
		note("ue: took line %zu as the header, and left out the title above it", r->start_line);
	for (size_t i = 0; i < width; i++)
		header.names[i] = name_in(r, i);
	while (header.names[header.width - 1][0] == 0)
		header.width--;
	for (size_t i = 0; i < s.n_wanted; i++)
		choose_column(&header, r, &s.wanted[i],
					  has_option(given, OPT_CONTEXT_COLUMN) && i == s.n_wanted - 1);
	for (size_t i = 0; i < given->every[OPT_LABEL].count; i++)
		choose_label(&header, r, given->every[OPT_LABEL].at[i]);
	for (size_t i = 0; i < s.n_readings; i++)
		record_parser_free(s.readings[i].parser);
	return header;
}
