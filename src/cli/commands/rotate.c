/*
 * Each phase starts only when the one before is durable: key on disk, backup made, token tried,
 * key published, values swept.  No state is kept beyond those, so a rerun finds where to go on.
 */
#include "commands.h"
#include "rotation/rotation.h"
#include "io/json.h"
#include "keys/change.h"
#include "keys/macs.h"
#include "keys/tagging.h"

/* Writers with the old key, and triggers, can add values while a pass runs. */
#define MAX_PASSES 4
/* A pass that encrypts anew waits for no locked row, so it takes more passes, with pauses. */
#define MAX_CLIENT_PASSES 12
#define MAX_CLIENT_STALLS 3
#define STALL_SECONDS 1.0
#define MAX_JOBS 64
/* A pass lasts at least this long, so that its count sees the writes that were on their way. */
#define MIN_PASS_SECONDS 0.3

/* Those that a sweep can reach: under one key, or under any if that is NULL. */
static int64_t
values_behind(const rotation *r, const char *key_id)
{
	int64_t count = 0;

	for (const value_counts *s = r->found; s < r->found + r->n_databases; s++)
		for (const key_count *t = s->at; !s->failed && t < s->at + s->count; t++)
			if (is_behind(r, t) && is_sweepable_under(t, key_id != NULL ? key_id : t->key_id))
				count += t->n_values;
	return count;
}

/* The token last made, which has been tried in every database. */
typedef struct tried_token
{
	const ue_secret_key *source;
	handles *made;
} tried_token;

static ue_bytes
token_from(rotation *r, tried_token *last, const ue_secret_key *source)
{
	if (last->source != source)
	{
		ue_buffer_free(&last->made->buffer);
		check(ue_tokengen(&last->made->buffer, source, r->target_key), r->file.name);
		for (value_counts *s = r->found; s < r->found + r->n_databases; s++)
			s->failed = s->failed || !probe_token(r, s->db, source, ue_view(last->made->buffer));
		last->source = source;
	}
	return ue_view(last->made->buffer);
}

static void
publish_target(rotation *r, tried_token *token)
{
	handles *key = public_key_of(r->target_key);

	for (size_t i = ue_keyset_count(r->file.keys); i-- > 0 && token->source == NULL;)
		if (key_name_at(r->file.keys, i)->epoch < target_epoch(r) &&
			has_token_from(r, ue_keyset_at(r->file.keys, i)))
			(void) token_from(r, token, ue_keyset_at(r->file.keys, i));
	if (!all_are_counted(r->found, r->n_databases))
		leave(EXIT_INCOMPLETE);
	for (size_t i = 0; i < r->n_databases; i++)
	{
		if (has_published_target(r, i))
			continue;
		publish(r->found[i].db, r->name, ue_view(key->buffer));
		note("%s: published epoch %u as \"%s\".", r->found[i].db->name, target_epoch(r), r->name);
	}
	memory_free(key);
	keyfile_unstage(&r->file, ue_secret_key_name(r->target_key));
}

/* The oldest key first, so that no sweep has to warn of stragglers. */
static void
run_pass(rotation *r, tried_token *token)
{
	double not_before = seconds_now() + MIN_PASS_SECONDS;

	for (size_t k = 0; k < ue_keyset_count(r->file.keys); k++)
	{
		const ue_secret_key *source = ue_keyset_at(r->file.keys, k);
		ue_key_text printed = ue_key_to_text(ue_secret_key_name(source));

		if (ue_secret_key_name(source)->epoch >= target_epoch(r) ||
			values_behind(r, printed.id) == 0 || needs_vouching(r, printed.id, target_suite(r)))
			continue;
		for (const value_counts *s = r->found; s < r->found + r->n_databases; s++)
			if (!s->failed)
				reencrypt_spent(r, s, source);
		if (has_token_from(r, source))
			sweep_databases(r, printed.id, token_from(r, token, source));
	}
	pause_until(not_before);
	(void) count_values(r->found, r->n_databases);
}

static void
run_passes(rotation *r, tried_token *token)
{
	int64_t behind = values_behind(r, NULL);
	int stalls = 0;

	for (size_t i = 0; i < r->n_databases; i++)
		r->found[i].db->warnings = 0;
	r->progress = meter_start("values", behind, METER_ALWAYS);
	for (r->pass = 0; r->pass < (r->met_key_without_token ? MAX_CLIENT_PASSES : MAX_PASSES);
		 r->pass++)
	{
		int64_t before = behind;

		run_pass(r, token);
		behind = values_behind(r, NULL);

		bool has_stalled = r->pass > 0 && behind >= before;
		bool may_wait = r->met_key_without_token && !r->reencryption_met_error;

		if (behind == 0 || (has_stalled && (!may_wait || ++stalls > MAX_CLIENT_STALLS)))
			break;
		if (has_stalled)
			pause_until(seconds_now() + STALL_SECONDS);
	}
	meter_end(&r->progress);
}

static void
add_epoch(rotation *r)
{
	bool new_tags = has_option(r->given, OPT_NEW_TAGS);
	/* Otherwise a key that another run has added meanwhile will do. */
	bool needs_own_key = has_option(r->given, OPT_NEW) ||
						 (r->max_age < 0 && (new_tags || why_chain_is_unfit(r) != NULL));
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
}

static int
run(const options *given)
{
	option_excludes(given, OPT_NEW, OPT_RESUME);
	option_excludes(given, OPT_IF_OLDER_THAN, OPT_NEW);
	option_excludes(given, OPT_IF_OLDER_THAN, OPT_RESUME);
	option_excludes(given, OPT_DRY_RUN, OPT_JSON);
	/* An unset variable must not pass for a backup. */
	if (has_option(given, OPT_BACKUP) &&
		given->value[OPT_BACKUP][strspn(given->value[OPT_BACKUP], " \t\n")] == 0)
		die_of_usage("--backup needs a command");
	summary_set("name", json_string(given->operand));

	rotation r = {
		.given = given,
		.name = given->operand,
		.jobs = option_number(given, OPT_JOBS, 1, MAX_JOBS, 1),
		.batch_size = option_number(given, OPT_BATCH_SIZE, 1, INT32_MAX, 500),
		.max_rate = option_number(given, OPT_MAX_RATE, 1, INT32_MAX, 0),
		.max_age = option_duration(given, OPT_IF_OLDER_THAN),
		.file = keyfile_load(given),
	};
	bool adds_epoch = plan_rotation(&r);

	if (r.is_idle)
	{
		note("No rotation is due: epoch %u of \"%s\" is %s old, and no value is under "
			 "an earlier key.",
			 target_epoch(&r), r.name, duration_phrase(oldest_age(&r)));
		set_summary_target(&r, "none");
		set_summary(&r);
		return EXIT_SUCCESS;
	}
	if (has_option(given, OPT_DRY_RUN))
	{
		show_plan(&r, adds_epoch);
		return EXIT_SUCCESS;
	}
	if (has_option(given, OPT_NEW) && !has_option(given, OPT_NEW_TAGS) &&
		longest_chain(&r.file) > 0)
		warn_user("the tags stay the same, so a leaked key can still test guesses against them\n"
				  "hint: after a leak, rotate with --new --new-tags");
	if (adds_epoch)
		add_epoch(&r);
	else
		note("Rotating to %s, already in %s.", r.target.phrase, r.file.name);
	set_summary_target(&r, adds_epoch ? "started" : "resumed");
	back_up_target(&r);
	for (size_t i = 0; i < r.n_databases; i++)
		hide_token_from_log(&r, &r.found[i]);

	tried_token token = {NULL, handles_new()};

	publish_target(&r, &token);
	for (size_t i = 0; i < r.n_databases; i++)
		begin_in_history(&r, i);
	run_passes(&r, &token);
	return summarize(&r) ? EXIT_SUCCESS : EXIT_INCOMPLETE;
}

const command rotate_command = {
	.name = "rotate",
	.run = run,
	.takes = TAKES_KEY | TAKES(OPT_DATABASE) | TAKES(OPT_JOBS) | TAKES(OPT_SUITE) |
			 TAKES(OPT_DRY_RUN) | TAKES(OPT_NEW) | TAKES(OPT_NEW_TAGS) | TAKES(OPT_RESUME) |
			 TAKES(OPT_BATCH_SIZE) | TAKES(OPT_MAX_RATE) | TAKES(OPT_AUTHENTICATE) |
			 TAKES(OPT_IF_OLDER_THAN) | TAKES(OPT_BACKUP) | TAKES(OPT_QUIET) | TAKES(OPT_JSON),
	.operand = REQUIRED_NAME,
	.synopsis = "NAME -k FILE [-d DB]... [OPTION]...",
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
