/* What ue rotate says at its end, from its last count. */
#include <inttypes.h>

#include "db/envelopes.h"
#include "io/json.h"
#include "keys/macs.h"
#include "rotation.h"

/* Where there is a token, the server has said why, unless the values came after its count. */
static const char *
why_still_behind(const rotation *r, const database *db, const key_count *t)
{
	if (t->why_not_rotated != NULL)
		return t->why_not_rotated;
	if (needs_vouching(r, t->key_id, target_suite(r)))
		return WHY_VOUCH;
	if ((has_token_from(r, keyfile_find(&r->file, t->key_id)) && db->warnings > 0) ||
		r->reencryption_met_error)
		return "see the messages above";
	return "the rows are locked, a writer still uses the old key, "
		   "or a trigger undoes the update and needs WHEN (NOT ue_rotating())";
}

/* A later epoch in a header proves nothing.  Another rotation would have published that epoch. */
static bool
is_overtaken(const rotation *r, database *db, const key_count *t)
{
	return count_is_of(t, r->target.keyring) && t->epoch > target_epoch(r) &&
		   t->epoch <= publication_of_name(db, r->name).epoch;
}

/* Returns whether nothing is left.  Whatever could not be counted is not taken for done. */
static bool
report_database(const rotation *r, const value_counts *s)
{
	bool done = !s->failed;
	int64_t ahead = 0;

	if (s->failed)
		complain("%s: the rotation broke off in this database", s->db->name);
	for (const key_count *t = s->at; !s->failed && t < s->at + s->count; t++)
	{
		bool is_ahead = is_overtaken(r, s->db, t);
		bool is_stray = is_under_no_key(r, t) && !is_ahead;

		ahead += is_ahead ? t->n_values : 0;
		if (count_is_unknown(t, r->target.keyring))
			complain_of_unknown(s->db, t);
		else if (is_stray || is_behind(r, t))
			complain("%s: column %s of %s still has %s of epoch %" PRId64 "\nhint: %s", s->db->name,
					 t->column, t->table, counted(t->n_values, "value"), t->epoch,
					 is_stray ? advice_for_missing_key(&r->file, t->epoch)
							  : why_still_behind(r, s->db, t));
		else
			continue;
		done = false;
	}
	if (ahead > 0)
		warn_user("%s: another rotation has taken %s on to a later key\n"
				  "hint: \"ue status\" shows how far that rotation has come",
				  s->db->name, counted(ahead, "value"));
	return done;
}

/* Unlike values_behind(), all of them.  -1 if that is unknown. */
static int64_t
values_remaining(const rotation *r)
{
	int64_t count = 0;

	for (const value_counts *s = r->found; s < r->found + r->n_databases; s++)
	{
		for (const key_count *t = s->at; t < s->at + s->count; t++)
		{
			if (count_is_unknown(t, r->target.keyring))
				return -1;
			if (is_behind(r, t) || (is_under_no_key(r, t) && !is_overtaken(r, s->db, t)))
				count += t->n_values;
		}
	}
	return all_are_counted(r->found, r->n_databases) ? count : -1;
}

static bool
knows_envelopes(const rotation *r)
{
	for (size_t i = 0; i < r->n_databases; i++)
		if (r->found[i].db->minor_version < 2)
			return false;
	return values_remaining(r) >= 0;
}

void
set_summary(const rotation *r)
{
	if (!summary_is_wanted())
		return;
	summary_set("rotated", json_number(r->rotated));
	summary_set("reencrypted", json_number(r->reencrypted));
	summary_set("remaining", json_number(values_remaining(r)));
}

void
set_summary_target(const rotation *r, const char *action)
{
	summary_set("action", json_string(action));
	summary_set("epoch", json_number(target_epoch(r)));
	summary_set("key_id", json_string(r->target.id));
}

/* In doubt, the rotation that was asked for may not have begun, and --resume would not begin it. */
bool
summarize(const rotation *r)
{
	double seconds = seconds_now() - r->progress.started;
	bool done = true;

	if (summary_is_wanted() && knows_envelopes(r))
		summary_set("old_envelopes", "");
	for (size_t i = 0; i < r->n_databases; i++)
	{
		done = end_in_history(r, i, report_database(r, &r->found[i])) && done;
		name_old_envelopes(r->given, &r->found[i], r->target.keyring, target_epoch(r));
	}
	set_summary(r);
	if (done && r->is_in_doubt && r->rotated + r->reencrypted == 0)
		die("the rotation to epoch %u was finished after all, and no new one has begun\nhint: run "
			"this again",
			target_epoch(r));
	if (r->rotated > 0 || !r->met_key_without_token)
		note("Rotated %s to epoch %u in %.1f s (%.0f a second).", counted(r->rotated, "value"),
			 target_epoch(r), seconds, (double) r->rotated / seconds);
	if (r->met_key_without_token)
		note("Encrypted %s anew on the client in %.1f s, for epoch %u in %s.",
			 counted(r->reencrypted, "value"), seconds, target_epoch(r),
			 ue_suite_name(target_suite(r)));
	else if (r->reencrypted > 0)
		note("Encrypted %s anew on the client, since the budget of rotations was spent%s.",
			 counted(r->reencrypted, "value"),
			 r->met_diverging_chain ? " or no token could carry the tag" : "");
	if (done)
		note("None remain under an earlier key.%s\nOnce every writer uses epoch %u, run: %s",
			 has_option(r->given, OPT_BACKUP)
				 ? ""
				 : format_text(" Back up %s now.",
							   keyfile_is_file(&r->file) ? r->file.name : "the keys"),
			 target_epoch(r), command_line(r->given, "retire", TAKES_KEY | TAKES(OPT_DATABASE)));
	else
		note("The rotation is incomplete. Keep all keys. Fix the problems above, and then run: "
			 "%s%s",
			 command_line(r->given, "rotate",
						  TAKES_KEY | TAKES(OPT_DATABASE) | TAKES(OPT_JOBS) |
							  TAKES(OPT_BATCH_SIZE) | TAKES(OPT_MAX_RATE) | TAKES(OPT_BACKUP) |
							  TAKES(OPT_AUTHENTICATE) | (r->is_in_doubt ? TAKES(OPT_NEW_TAGS) : 0)),
			 r->is_in_doubt ? "" : " --resume");
	warn_of_keys_without_mac(&r->file);
	return done;
}
