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
		r->run->reencryption_met_error)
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

/* Of a tenant that failed before it was published, not even the target is known. */
static int64_t
all_values_remaining(const rotation_run *run)
{
	int64_t count = run->count == run->tenants->count ? 0 : -1;

	for (const rotation *r = run->at; r < run->at + run->count && count >= 0; r++)
	{
		int64_t left = r->is_idle ? 0 : r->is_published ? values_remaining(r) : -1;

		count = left < 0 ? -1 : count + left;
	}
	return count;
}

static bool
knows_envelopes(const rotation_run *run)
{
	for (size_t i = 0; i < run->n_databases; i++)
		if (run->found[i].db->minor_version < 2)
			return false;
	return all_values_remaining(run) >= 0;
}

static void
set_summary(const rotation_run *run)
{
	if (!summary_is_wanted())
		return;
	summary_set("rotated", json_number(run->rotated));
	summary_set("reencrypted", json_number(run->reencrypted));
	summary_set("remaining", json_number(all_values_remaining(run)));
}

void
set_summary_target(const rotation *r, const char *action)
{
	tenant_summarize(r->of, "action", json_string(action));
	tenant_summarize(r->of, "epoch", json_number(target_epoch(r)));
	tenant_summarize(r->of, "key_id", json_string(r->target.id));
}

static void
note_idle_tenants(const rotation_run *run)
{
	int64_t idle = 0;

	for (const rotation *r = run->at; r < run->at + run->count; r++)
		idle += r->is_idle;
	if (idle > 0)
		note("No rotation is due for %s, and none of their values is under an earlier key.",
			 counted(idle, "tenant"));
}

void
summarize_idleness(const rotation_run *run)
{
	const rotation *r = run->at;

	if (is_for_folder(run))
		note_idle_tenants(run);
	else
		note("No rotation is due: epoch %u of \"%s\" is %s old, and no value is under "
			 "an earlier key.",
			 target_epoch(r), r->name, duration_phrase(oldest_age(r)));
	set_summary(run);
}

/* A slow writer may have added an old value of a tenant that was not due. */
static void
wake_if_behind(rotation *r)
{
	for (const value_counts *s = r->found; s < r->found + r->n_databases; s++)
		for (const key_count *t = s->at; r->is_idle && t < s->at + s->count; t++)
			if (is_behind(r, t))
			{
				r->is_idle = false;
				r->is_published = true;
			}
}

static void
judge(rotation *r)
{
	save_target_if_lost(r);
	for (size_t i = 0; i < r->n_databases; i++)
		r->events[i].is_done = report_database(r, &r->found[i]);
}

static bool
is_done(const rotation *r)
{
	for (size_t i = 0; i < r->n_databases; i++)
		if (!r->events[i].is_done)
			return false;
	return true;
}

/* In doubt, the rotation that was asked for may not have begun, and --resume would not begin it. */
static void
check_it_has_begun(rotation *r)
{
	if (is_done(r) && r->is_in_doubt &&
		(!r->has_met_values || r->run->rotated + r->run->reencrypted == 0))
		die("the rotation to epoch %u was finished after all, and no new one has begun\nhint: run "
			"this again",
			target_epoch(r));
}

static void
name_envelopes(const rotation_run *run, const value_counts *s)
{
	envelope_columns found = {0};

	FOR_EACH_ROTATION (r, run)
		add_envelopes(&found, s, r->target.keyring, target_epoch(r));
	name_old_envelopes(run->given, s, found);
}

static void
note_work(const rotation_run *run)
{
	double seconds = seconds_now() - run->progress.started;
	const char *target = is_for_folder(run) ? "their tenants' new keys"
											: format_text("epoch %u", target_epoch(run->at));

	if (run->rotated > 0 || !run->met_key_without_token)
		note("Rotated %s to %s in %.1f s (%.0f a second).", counted(run->rotated, "value"), target,
			 seconds, (double) run->rotated / seconds);
	if (run->met_key_without_token)
		note("Encrypted %s anew on the client in %.1f s, for %s%s.",
			 counted(run->reencrypted, "value"), seconds, target,
			 is_for_folder(run) ? "" : format_text(" in %s", ue_suite_name(target_suite(run->at))));
	else if (run->reencrypted > 0)
		note("Encrypted %s anew on the client, since the budget of rotations was spent%s.",
			 counted(run->reencrypted, "value"),
			 run->met_diverging_chain ? " or no token could carry the tag" : "");
}

static const char *
backup_reminder(const rotation_run *run, const char *keys)
{
	return has_option(run->given, OPT_BACKUP) ? "" : format_text(" Back up %s now.", keys);
}

static const char *
retirement_to_run(const rotation_run *run)
{
	return command_line(run->given, "retire", TAKES_KEY | TAKES(OPT_DATABASE));
}

static void
advise_on_keyring(const rotation *r)
{
	if (is_done(r))
		note("None remain under an earlier key.%s\nOnce every writer uses epoch %u, run: %s",
			 backup_reminder(r->run, keyfile_is_file(&r->file) ? r->file.name : "the keys"),
			 target_epoch(r), retirement_to_run(r->run));
	else
		note("The rotation is incomplete. Keep all keys. Fix the problems above, and then run: "
			 "%s%s",
			 command_line(r->given, "rotate",
						  TAKES_KEY | TAKES(OPT_DATABASE) | TAKES(OPT_JOBS) |
							  TAKES(OPT_BATCH_SIZE) | TAKES(OPT_MAX_RATE) | TAKES(OPT_BACKUP) |
							  TAKES(OPT_AUTHENTICATE) | (r->is_in_doubt ? TAKES(OPT_NEW_TAGS) : 0)),
			 r->is_in_doubt ? "" : " --resume");
}

/* A tenant that failed early has no new key, so --resume would pass it by. */
static void
advise_on_folder(const rotation_run *run)
{
	const tenant_list *all = run->tenants;

	FOR_EACH_ROTATION (r, run)
		r->of->failed = !is_done(r);
	note_idle_tenants(run);
	if (rotations_left(run) > 0)
		note("For %s, no value remains under an earlier key.%s\n"
			 "Once every writer uses the new keys, run: %s",
			 counted((int64_t) rotations_left(run), "tenant"), backup_reminder(run, all->folder),
			 retirement_to_run(run));
	if (tenants_left(all) < all->count)
		note("The rotation is incomplete. Keep all keys. Fix the problems above, and run this "
			 "again.%s",
			 run->max_age >= 0 || has_option(run->given, OPT_NEW) ||
					 has_option(run->given, OPT_RESUME)
				 ? ""
				 : " With --if-older-than 1d, the tenants that are done get no further key.");
}

bool
summarize(const rotation_run *run)
{
	for (rotation *r = run->at; r < run->at + run->count; r++)
		wake_if_behind(r);
	if (summary_is_wanted() && knows_envelopes(run))
		summary_set("old_envelopes", "");
	take_step(run, judge);
	for (size_t i = 0; i < run->n_databases; i++)
	{
		end_in_history(run, i);
		name_envelopes(run, &run->found[i]);
	}
	set_summary(run);
	take_step(run, check_it_has_begun);
	note_work(run);
	if (is_for_folder(run))
		advise_on_folder(run);
	else
		advise_on_keyring(run->at);
	FOR_EACH_ROTATION (r, run)
		r->of->file = r->file;
	warn_of_tenants_without_mac(run->tenants);
	return is_for_folder(run) || is_done(run->at);
}
