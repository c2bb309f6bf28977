/*
 * Each phase starts only when the one before is durable: key on disk, backup made, token tried,
 * key published, values swept.  No state is kept beyond those, so a rerun finds where to go on.
 */
#include "commands.h"
#include "rotation/rotation.h"
#include "io/json.h"
#include "io/output.h"
#include "keys/change.h"
#include "keys/macs.h"
#include "keys/tagging.h"

#define MAX_JOBS 64
/* ue_lookup() refuses a lookup that was made before the file had the key that is published. */
#define LOOKUP_SECONDS 0.25

static void
add_epoch(rotation *r)
{
	bool new_tags = has_option(r->given, OPT_NEW_TAGS);
	/* Otherwise a key that another run has added meanwhile will do. */
	bool needs_own_key = has_option(r->given, OPT_NEW) ||
						 (r->run->max_age < 0 && (new_tags || why_chain_is_unfit(r) != NULL));
	ue_suite planned = keyfile_next_suite(&r->file, option_suite(r->given));
	size_t chain_before =
		keyfile_add_epoch(&r->file, (new_epoch){.suite = option_suite(r->given),
												.new_tags = new_tags,
												.awaits_backup = has_option(r->given, OPT_BACKUP),
												.after = ue_secret_key_name(r->target_key),
												.always = needs_own_key});

	aim_at(r, keyfile_last(&r->file));
	if (key_authenticates(r->target_key) && !ue_authenticates(planned))
		die("another command has added an authenticated key to %s meanwhile, and nothing "
			"was published\n"
			"hint: run this again",
			r->file.name);
	require_pending_backup(r);
	note("Rotating to %s, now added to %s.", r->target.phrase, r->file.name);
	explain_chain(r->target_key, chain_before, new_tags);
	/* New tags must not wait: until they are published, a client that lags misses them silently. */
	if (chain_before > 0 && ue_chain_length(r->target_key) == chain_before)
		r->run->publish_not_before = seconds_now() + LOOKUP_SECONDS;
}

static void
settle_target(rotation *r)
{
	if (has_option(r->given, OPT_NEW) && !has_option(r->given, OPT_NEW_TAGS) &&
		longest_chain(&r->file) > 0)
		warn_user("the tags stay the same, so a leaked key can still test guesses against them\n"
				  "hint: after a leak, rotate with --new --new-tags");
	if (r->adds_epoch)
		add_epoch(r);
	else
		note("Rotating to %s, already in %s.", r->target.phrase, r->file.name);
	set_summary_target(r, r->adds_epoch ? "started" : "resumed");
}

/* The notes on each tenant are not shown. */
static void
announce_folder(const rotation_run *run)
{
	int64_t added = 0;

	FOR_EACH_ROTATION (r, run)
		added += r->adds_epoch;
	note("Rotating %s: %s added to the files in %s.",
		 counted((int64_t) rotations_left(run), "tenant"), counted(added, "key"),
		 run->tenants->folder);
	if (has_option(run->given, OPT_NEW_TAGS))
		explain_new_tags();
}

/* Returns whether it is done, but for the tenants that have failed. */
static bool
rotate(rotation_run *run)
{
	plan_run(run);
	if (rotations_left(run) == 0)
	{
		summarize_idleness(run);
		return true;
	}
	if (has_option(run->given, OPT_DRY_RUN))
	{
		take_step(run, show_plan);
		report("Nothing was changed.\n");
		return true;
	}
	take_step(run, settle_target);
	if (rotations_left(run) == 0)
		return false;
	if (is_for_folder(run))
		announce_folder(run);
	back_up_targets(run);
	if (run->publish_not_before > 0)
	{
		pause_until(run->publish_not_before);
		take_step(run, save_target_if_lost);
	}
	for (size_t i = 0; i < run->n_databases; i++)
		hide_tokens_from_log(run, &run->found[i]);
	run_passes(run);
	return summarize(run);
}

static int
run(const options *given)
{
	option_excludes(given, OPT_KEY, OPT_TENANTS);
	option_excludes(given, OPT_NEW, OPT_RESUME);
	option_excludes(given, OPT_IF_OLDER_THAN, OPT_NEW);
	option_excludes(given, OPT_IF_OLDER_THAN, OPT_RESUME);
	option_excludes(given, OPT_DRY_RUN, OPT_JSON);
	/* An unset variable must not pass for a backup. */
	if (has_option(given, OPT_BACKUP) &&
		given->value[OPT_BACKUP][strspn(given->value[OPT_BACKUP], " \t\n")] == 0)
		die_of_usage("--backup needs a command");
	summary_set("name", json_string(given->operand));

	rotation_run job = {
		.given = given,
		.jobs = option_number(given, OPT_JOBS, 1, MAX_JOBS, 1),
		.batch_size = option_number(given, OPT_BATCH_SIZE, 1, INT32_MAX, 500),
		.max_rate = option_number(given, OPT_MAX_RATE, 1, INT32_MAX, 0),
		.max_age = option_duration(given, OPT_IF_OLDER_THAN),
	};

	job.tenants = tenants_load(given);
	return tenants_conclude(job.tenants, rotate(&job));
}

const command rotate_command = {
	.name = "rotate",
	.run = run,
	.takes = TAKES_KEY | TAKES(OPT_TENANTS) | TAKES(OPT_DATABASE) | TAKES(OPT_JOBS) |
			 TAKES(OPT_SUITE) | TAKES(OPT_DRY_RUN) | TAKES(OPT_NEW) | TAKES(OPT_NEW_TAGS) |
			 TAKES(OPT_RESUME) | TAKES(OPT_BATCH_SIZE) | TAKES(OPT_MAX_RATE) |
			 TAKES(OPT_AUTHENTICATE) | TAKES(OPT_IF_OLDER_THAN) | TAKES(OPT_BACKUP) |
			 TAKES(OPT_QUIET) | TAKES(OPT_JSON),
	.operand = REQUIRED_NAME,
	.synopsis = "(NAME -k FILE | --tenants DIR) [-d DB]... [OPTION]...",
	.summary = "Move every value of the keyring to a new key",
	.details = "The command adds a key to the key file, publishes that key, and has the server "
			   "update every value. The database stays in use meanwhile. The exit status is 0 "
			   "only if no value is left under an earlier key.\n"
			   "If \"ue next\" has added a key, or the last rotation is unfinished, the command "
			   "rotates to the file's newest key, and adds none. So after a failure, run the "
			   "same command again.",
	.option_help[OPT_AUTHENTICATE] =
		"rotate to an authenticated key, and vouch for every value that has no MAC yet",
	.example = "ue rotate pii -k pii.key -d app -j 2",
	.summary_fields = (const char *const[]){"name", "action", "epoch", "key_id", "rotated",
											"reencrypted", "remaining", "old_envelopes[]", NULL},
};
