/* ue publish and ue status. */
#include <inttypes.h>
#include <stdlib.h>

#include "commands.h"
#include "db/counts.h"

#define N_FIELDS 9

int
run_publish(const options *given)
{
	ue_bytes key = ue_view(public_key_from_options(given)->buffer);
	database_list all = databases_connect(given);
	ue_info info;

	check(ue_inspect(&info, UE_KIND_PUBLIC_KEY, key), NULL);
	for (size_t i = 0; i < all.count; i++)
	{
		publish(all.at[i], given->operand, key);
		note("%s: \"%s\" is %s.", all.at[i]->label, given->operand, ue_label(&info.key).phrase);
	}
	return EXIT_SUCCESS;
}

static void
put_json_string(const char *field, const char *value)
{
	printf("\"%s\": %s", field, value == NULL ? "null" : "\"");
	for (const unsigned char *c = (const unsigned char *) value; c != NULL && *c != 0; c++)
	{
		if (*c < ' ' || *c == '"' || *c == '\\')
			printf("\\u%04x", *c);
		else
			putchar(*c);
	}
	printf("%s, ", value == NULL ? "" : "\"");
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
		printf("%s\n  {", *first ? "" : ",");
		put_json_string("database", s->db->label);
		put_json_string("relation", t->table);
		put_json_string("attribute", t->column);
		put_json_string("name", t->published_as);
		put_json_string("keyring", t->keyring);
		put_json_string("key_id", t->key_id);
		printf("\"epoch\": %s, \"n_values\": %s, \"updates_left\": %s, \"fenced\": %s}",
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
	put_printable(s->db->label, stdout);
	puts(s->count > 0 ? ":" : ": no encrypted columns");
	for (size_t i = 0; i <= s->count && s->count > 0; i++)
	{
		for (size_t f = 0; f < N_FIELDS; f++)
		{
			printf("%*s",
				   f == 0 ? 2 : (int) (widths[f - 1] + 2 - characters(lines[i].field[f - 1])), "");
			put_printable(lines[i].field[f], stdout);
		}
		putchar('\n');
	}
}

int
run_status(const options *given)
{
	database_list all = databases_connect(given);
	value_counts *all_counts = memory_new(all.count * sizeof *all_counts);
	bool as_json = has_option(given, OPT_JSON);
	bool complete = true;
	bool first = true;

	for (size_t i = 0; i < all.count; i++)
		if (!count_values(&all_counts[i], all.at[i]))
			return EXIT_INCOMPLETE;
	(void) fputs(as_json ? "[" : "", stdout);
	for (const value_counts *s = all_counts; s < all_counts + all.count; s++)
	{
		if (as_json)
			put_json(s, &first);
		else
			put_table(s);
		for (size_t i = 0; i < s->count; i++)
			complete = complete && !count_is_unknown(&s->at[i], true);
	}
	(void) fputs(as_json ? "\n]\n" : "", stdout);
	return complete ? EXIT_SUCCESS : EXIT_INCOMPLETE;
}
