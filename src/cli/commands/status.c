#include <inttypes.h>

#include "commands.h"
#include "db/counts.h"
#include "db/foreign.h"
#include "io/output.h"

#define N_FIELDS 9
#define FEW_ROTATIONS 10

static void
put_json_string(const char *field, const char *value)
{
	text escaped = {0};

	text_append_string(&escaped, value == NULL ? "null" : "\"");
	for (const unsigned char *c = (const unsigned char *) value; c != NULL && *c != 0; c++)
	{
		if (*c < ' ' || *c == '"' || *c == '\\' || *c == 0x7f)
			text_append_format(&escaped, "\\u%04x", *c);
		else
			text_append(&escaped, c, 1);
	}
	report("\"%s\": %s%s, ", field, escaped.data, value == NULL ? "" : "\"");
	text_free(&escaped);
}

static const char *
number_or(int64_t number, const char *otherwise)
{
	return number < 0 ? otherwise : format_text("%" PRId64, number);
}

static void
put_json(const value_counts *s, bool *first)
{
	for (const key_count *t = s->at; t < s->at + s->count; t++, *first = false)
	{
		report("%s\n  {", *first ? "" : ",");
		put_json_string("database", s->db->name);
		put_json_string("relation", t->table);
		put_json_string("attribute", t->column);
		put_json_string("name", t->published_as);
		put_json_string("keyring", t->keyring);
		put_json_string("key_id", t->key_id);
		put_json_string("why_not_counted", t->why_not_counted);
		put_json_string("why_not_rotated", t->why_not_rotated);
		report("\"epoch\": %s, \"n_values\": %s, \"updates_left\": %s, \"fenced\": %s}",
			   number_or(t->epoch, "null"), number_or(t->n_values, "null"),
			   number_or(t->updates_left, "null"), t->fenced ? "true" : "false");
	}
}

typedef struct line
{
	const char *field[N_FIELDS];
} line;

static const char *
or_dash(const char *value)
{
	return value != NULL ? value : "-";
}

static line
line_of(const key_count *t)
{
	return (line){{t->table, t->column, or_dash(t->published_as), or_dash(t->keyring),
				   number_or(t->epoch, "-"),
				   t->key_id != NULL ? format_text("%.8s", t->key_id) : "-",
				   number_or(t->n_values, "unknown"), number_or(t->updates_left, "-"),
				   t->fenced ? "yes" : "no"}};
}

static size_t
characters(const char *string)
{
	size_t count = 0;

	for (; *string != 0; string++)
		count += (*string & 0xc0) != 0x80;
	return count;
}

static void
put_table(const value_counts *s)
{
	line *lines = memory_new((s->count + 1) * sizeof *lines);
	size_t widths[N_FIELDS] = {0};

	lines[0] = (line){{"TABLE", "COLUMN", "NAME", "KEYRING", "EPOCH", "KEY", "VALUES",
					   "ROTATIONS LEFT", "FENCED"}};
	for (size_t i = 0; i < s->count; i++)
		lines[i + 1] = line_of(&s->at[i]);
	for (size_t i = 0; i <= s->count; i++)
		for (size_t f = 0; f < N_FIELDS; f++)
			if (characters(lines[i].field[f]) > widths[f])
				widths[f] = characters(lines[i].field[f]);
	report("%s:%s\n", s->db->name,
		   s->count > 0                      ? ""
		   : s->db->stored_elsewhere != NULL ? " no encrypted columns of its own"
											 : " no encrypted columns");
	for (size_t i = 0; i <= s->count && s->count > 0; i++)
		for (size_t f = 0; f < N_FIELDS; f++)
			report("%*s%s%s",
				   f == 0 ? 2 : (int) (widths[f - 1] + 2 - characters(lines[i].field[f - 1])), "",
				   lines[i].field[f], f + 1 == N_FIELDS ? "\n" : "");
}

static void
warn_if_nearly_spent(const database *db, const key_count *t)
{
	if (t->key_id != NULL && t->updates_left <= FEW_ROTATIONS)
		warn_user("%s: column %s of %s has values of epoch %" PRId64 " with %s left\n"
				  "hint: ue_update() refuses a value that has none left; \"ue rotate\" then "
				  "encrypts the value anew on the client, and \"ue reencrypt\" does so now",
				  db->name, t->column, t->table, t->epoch, counted(t->updates_left, "rotation"));
}

static int
run(const options *given)
{
	database_list all = databases_connect(given);

	find_tables_stored_elsewhere(all);

	const value_counts *all_counts = count_values_in(all);
	bool as_json = has_option(given, OPT_JSON);
	bool complete = all_are_counted(all_counts, all.count);
	bool first = true;

	/* A list that lacks a database would read as whole. */
	if (as_json && !complete)
		return EXIT_INCOMPLETE;
	report("%s", as_json ? "[" : "");
	for (const value_counts *s = all_counts; s < all_counts + all.count; s++)
	{
		if (as_json)
			put_json(s, &first);
		else if (!s->failed)
			put_table(s);
	}
	report("%s", as_json ? "\n]\n" : "");
	for (const value_counts *s = all_counts; s < all_counts + all.count; s++)
	{
		for (const key_count *t = s->at; t < s->at + s->count; t++)
		{
			warn_if_nearly_spent(s->db, t);
			if (!count_is_unknown(t, ""))
				continue;
			complain_of_unknown(s->db, t);
			complete = false;
		}
	}
	return complete ? EXIT_SUCCESS : EXIT_INCOMPLETE;
}

const command status_command = {
	.name = "status",
	.run = run,
	.takes = TAKES(OPT_DATABASE) | TAKES(OPT_JSON),
	.operand = NO_OPERAND,
	.synopsis = "[-d DB]... [--json]",
	.summary = "Count each column's values, by key",
	.details =
		"The command also shows how many rotations the values have left, and whether the "
		"column is fenced. It warns if a value has 10 rotations left, or fewer. It needs no key.",
	.example = "ue status -d app",
};
