#include "envelopes.h"
#include "io/json.h"

static envelope_column *
entry_for(envelope_columns *found, const key_count *t)
{
	for (envelope_column *c = found->at; c < found->at + found->count; c++)
		if (strcmp(c->first->oid, t->oid) == 0 && strcmp(c->first->column, t->column) == 0)
			return c;

	envelope_column *added = ARRAY_ADD(found->at, found->count);

	added->first = t;
	return added;
}

void
add_envelopes(envelope_columns *found, const value_counts *s, const char *keyring,
			  int64_t current_epoch)
{
	for (const key_count *t = s->at; t < s->at + s->count; t++)
	{
		if (!count_is_of(t, keyring) || t->n_envelopes <= 0)
			continue;

		envelope_column *c = entry_for(found, t);

		c->n_envelopes += t->n_envelopes;
		c->n_old += t->epoch < current_epoch ? t->n_envelopes : t->n_rotated_envelopes;
	}
}

void
name_old_envelopes(const options *given, const value_counts *s, envelope_columns found)
{
	bool any = false;

	for (const envelope_column *c = found.at; c < found.at + found.count; c++)
	{
		if (c->n_old == 0)
			continue;
		note("%s: column %s of %s has %s with an old data key.", s->db->name, c->first->column,
			 c->first->table, counted(c->n_old, "envelope"));
		summary_add("old_envelopes",
					format_text("{\"database\": %s, \"relation\": %s, \"attribute\": %s, "
								"\"n_values\": %s}",
								json_string(s->db->name), json_string(c->first->table),
								json_string(c->first->column), json_number(c->n_old)));
		any = true;
	}
	if (any)
		note("hint: after a leak, retire the old keys, and then run for each such column: %s "
			 "--table TABLE --column COLUMN",
			 command_line(given, "reencrypt",
						  TAKES_KEY |
							  (given->every[OPT_DATABASE].count == 1 ? TAKES(OPT_DATABASE) : 0)));
	else if (s->db->minor_version < 2 && has_option(given, OPT_NEW))
		note("%s: after a leak, each column of envelopes needs \"ue reencrypt\" too. To have them "
			 "named here, run ALTER EXTENSION ue UPDATE.",
			 s->db->name);
}
