#include <inttypes.h>

#include "commands.h"
#include "db/ages.h"
#include "db/envelopes.h"
#include "db/foreign.h"
#include "io/json.h"
#include "io/meter.h"
#include "io/output.h"

#define N_FIELDS 9
#define FEW_ROTATIONS 10

static const char *
number_or(int64_t number, const char *otherwise)
{
	return number < 0 ? otherwise : format_text("%" PRId64, number);
}

static void
put_json(const value_counts *s, const name_list *names, bool *first)
{
	for (const key_count *t = s->at; t < s->at + s->count; t++, *first = false)
	{
		int64_t i = name_of_keyring(names, t->keyring);

		report(
			"%s\n  {\"database\": %s, \"relation\": %s, \"attribute\": %s, \"name\": %s, "
			"\"keyring\": %s, \"key_id\": %s, \"why_not_counted\": %s, \"why_not_rotated\": %s, ",
			*first ? "" : ",", json_string(s->db->name), json_string(t->table),
			json_string(t->column), json_string(t->published_as), json_string(t->keyring),
			json_string(t->key_id), json_string(t->why_not_counted),
			json_string(t->why_not_rotated));
		report("\"current_epoch\": %s, \"age_seconds\": %s, \"retired_below\": %s, "
			   "\"n_envelopes\": %s, \"n_rotated_envelopes\": %s, ",
			   json_number(i >= 0 ? names->at[i].epoch : -1),
			   json_number(i >= 0 ? names->at[i].age : -1),
			   json_number(i >= 0 ? names->retired_below[i] : -1), json_number(t->n_envelopes),
			   json_number(t->n_rotated_envelopes));
		report("\"epoch\": %s, \"n_values\": %s, \"updates_left\": %s, \"fenced\": %s}",
			   json_number(t->epoch), json_number(t->n_values), json_number(t->updates_left),
			   json_flag(t->fenced));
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
put_name(const value_counts *s, const publication *p, int64_t retired_below)
{
	envelope_columns found = {0};

	add_envelopes(&found, s, p->keyring, p->epoch);
	report("  \"%s\" is at epoch %" PRId64 ", which is %s old. %s\n", p->name, p->epoch,
		   duration_phrase(p->age),
		   retired_below > 0
			   ? format_text("The keys before epoch %" PRId64 " are retired.", retired_below)
			   : "No key is retired.");
	for (const envelope_column *c = found.at; c < found.at + found.count; c++)
		report("    Column %s of %s holds %s, %" PRId64 " with an old data key.\n",
			   c->first->column, c->first->table, counted(c->n_envelopes, "envelope"), c->n_old);
}

static void
put_database(const value_counts *s, const name_list *names)
{
	put_table(s);
	for (size_t i = 0; i < names->count; i++)
		put_name(s, &names->at[i], names->retired_below[i]);
	if (names->count > 0 && s->db->minor_version < 2)
		report("  To see which columns hold envelopes, run ALTER EXTENSION ue UPDATE.\n");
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
	int64_t max_age = option_duration(given, OPT_MAX_AGE);
	database_list all = databases_connect(given);
	name_list *names = memory_new(all.count * sizeof *names);

	find_tables_stored_elsewhere(all);
	for (size_t i = 0; i < all.count; i++)
		names[i] = read_names(all.at[i]);

	const value_counts *all_counts = count_values_in(all, NULL);
	bool as_json = has_option(given, OPT_JSON);
	bool complete = all_are_counted(all_counts, all.count);
	bool first = true;

	/* A list that lacks a database would read as whole. */
	if (as_json && !complete)
		return EXIT_INCOMPLETE;
	for (size_t i = 0; i < all.count; i++)
		if (!all_counts[i].failed)
			add_retirements(&names[i], &all_counts[i]);
	report("%s", as_json ? "[" : "");
	for (const value_counts *s = all_counts; s < all_counts + all.count; s++)
	{
		if (as_json)
			put_json(s, &names[s - all_counts], &first);
		else if (!s->failed)
			put_database(s, &names[s - all_counts]);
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
		if (max_age >= 0)
			complete = check_max_age(&names[s - all_counts], s, max_age) && complete;
	}
	return complete ? EXIT_SUCCESS : EXIT_INCOMPLETE;
}

const command status_command = {
	.name = "status",
	.run = run,
	.takes = TAKES(OPT_DATABASE) | TAKES(OPT_MAX_AGE) | TAKES(OPT_JSON),
	.operand = NO_OPERAND,
	.synopsis = "[-d DB]... [--max-age AGE] [--json]",
	.summary = "Count each column's values by key, and show the keys' ages",
	.details =
		"For each column, the command also shows how many rotations the values have left, and "
		"whether the column is fenced. For each name, it shows which keys are retired, and "
		"which columns hold envelopes. It warns if a value has 10 rotations left, or fewer. "
		"It needs no key.",
	.example = "ue status -d app",
};
