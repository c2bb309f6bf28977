#include <inttypes.h>
#include <string.h>

#include "commands.h"
#include "db/obstacles.h"
#include "db/publication.h"
#include "db/rewrite.h"
#include "db/tagged_column.h"
#include "io/output.h"
#include "keys/macs.h"
#include "keys/tagging.h"

#define PREFIX "ue-ciphertext:"
#define BATCH_BYTES ((size_t) 8 << 20)
/* Between the later ones lie pauses, for other transactions to let go of their rows. */
#define MAX_PASSES 6
#define PAUSE_SECONDS 0.5

typedef struct reencryption
{
	ue_key_name target;
	const char *schema;
	handles *keys;
	text cell;
	const char *label; /* NULL if each value keeps its own */
	rewrite *sweep;
	bool met_value_without_mac;
} reencryption;

static ue_result
append_anew(reencryption *job, ue_bytes form)
{
	handles *old = handles_new();
	handles *fresh = handles_new();
	ue_info header = {0};
	ue_result result = ue_from_text(&old->buffer, UE_KIND_CIPHERTEXT, form);

	if (result == UE_OK)
		result = ue_inspect(&header, UE_KIND_CIPHERTEXT, ue_view(old->buffer));
	if (result == UE_OK && ue_same_keyring(&header.key, &job->target) &&
		header.key.epoch <= job->target.epoch)
	{
		result = job->label != NULL
					 ? ue_reencrypt_searchable(&fresh->buffer, job->keys->decryptor,
											   job->keys->encryptor, string_bytes(job->label),
											   ue_view(old->buffer))
					 : ue_reencrypt(&fresh->buffer, job->keys->decryptor, job->keys->encryptor,
									ue_view(old->buffer));
		ue_buffer_free(&old->buffer);
		job->met_value_without_mac |=
			result == UE_ERR_NOT_AUTHENTIC && !ue_authenticates(header.key.suite);
		if (result == UE_OK)
			result = ue_to_text(&old->buffer, ue_view(fresh->buffer));
		form = ue_view(old->buffer);
	}
	text_append(&job->cell, form.data, form.size);
	memory_free(fresh);
	memory_free(old);
	return result;
}

/* It works on the cell's text, so that an array keeps its shape. */
static const char *
convert_cell(ue_bytes *result, ue_bytes cell, ue_bytes context, void *argument)
{
	reencryption *job = argument;
	const char *rest = cell.data;

	(void) context;
	text_clear(&job->cell);
	for (const char *value; (value = strstr(rest, PREFIX)) != NULL;)
	{
		text_append(&job->cell, rest, (size_t) (value - rest));
		rest = value + strcspn(value, ",}");

		ue_result outcome = append_anew(job, (ue_bytes){value, (size_t) (rest - value)});

		/* A forged header names a wrong key. */
		job->sweep->refusal_is_harmless =
			outcome == UE_ERR_NOT_AUTHENTIC ||
			(outcome == UE_ERR_WRONG_KEY && ue_authenticates(job->target.suite));
		if (job->sweep->refusal_is_harmless)
			return ue_error_message();
		if (outcome != UE_OK)
			return outcome == UE_ERR_ARGUMENT || outcome == UE_ERR_TOO_LARGE
					   ? format_text(
							 "%s\nhint: change that value, and go on with --resume; or give a "
							 "label without :casefold",
							 ue_error_message())
					   : failure_of(outcome);
	}
	text_append_string(&job->cell, rest);
	*result = text_bytes(job->cell);
	return NULL;
}

/* SQL: ue_value is not as the target key encrypts.  Only the variance tells that for certain. */
static const char *
is_not_fresh(const reencryption *job)
{
	handles *probe = handles_new();
	ue_info header;

	check(ue_encrypt(&probe->buffer, job->keys->encryptor, (ue_bytes){0}, (ue_bytes){0},
					 UE_MODE_FULL),
		  NULL);
	check(ue_inspect(&header, UE_KIND_CIPHERTEXT, ue_view(probe->buffer)), NULL);
	return format_text("(%1$s.ue_updates_left(ue_value) <> %2$u "
					   "OR (%1$s.ue_describe(ue_value) ->> 'variance')::int8 <> %3$" PRIu64 ")",
					   job->schema, header.updates_left, header.variance);
}

/* SQL: the row has a value of which the condition holds. */
static const char *
has_any_value(const reencryption *job, const column *c, const char *condition)
{
	return format_text(
		c->is_ciphertext
			? "EXISTS (SELECT FROM (SELECT %s::%s.ue_ciphertext) ue_element (ue_value) WHERE %s)"
			: "EXISTS (SELECT FROM unnest(%s::%s.ue_ciphertext[]) ue_element (ue_value) WHERE %s)",
		c->quoted, job->schema, condition);
}

/* The same for a value of the keyring that is not under a later key. */
static const char *
has_value(const reencryption *job, const column *c, const char *condition)
{
	return has_any_value(
		job, c,
		format_text(
			"%1$s.ue_keyring(ue_value) = '%2$s' AND %1$s.ue_epoch(ue_value) <= %3$u AND (%4$s)",
			job->schema, ue_key_to_text(&job->target).keyring, job->target.epoch, condition));
}

static const char *
lacks_label(const reencryption *job, database *db)
{
	return job->label == NULL
			   ? "false"
			   : format_text(
					 "ue_value IS NOT NULL AND %s.ue_tag_label(ue_value) IS DISTINCT FROM %s",
					 job->schema, quoted_literal(db, job->label));
}

/*
 * A token has taken it to a later key, where this run cannot follow, and left it its secret.  With
 * a MAC, no value passes for done by a header that this run cannot check.
 */
static const char *
has_overtaken_value(const reencryption *job, const column *c, const char *not_fresh)
{
	return has_any_value(
		job, c,
		format_text("%1$s.ue_keyring(ue_value) = '%2$s' AND %1$s.ue_epoch(ue_value) "
					"> %3$u AND %4$s",
					job->schema, ue_key_to_text(&job->target).keyring, job->target.epoch,
					ue_authenticates(job->target.suite) ? "true" : not_fresh));
}

static void
warn_of_relabelling(const reencryption *job, const premises *p, const column *c)
{
	int64_t count =
		count_rows(p, has_value(job, c,
								format_text("%s.ue_tag_label(ue_value) <> %s", job->schema,
											quoted_literal(p->table.db, job->label))));

	if (count > 0)
		warn_user("this replaces another label in %s; lookups with the old label will miss "
				  "those rows",
				  counted(count, "row"));
}

/* A lookup would pass them by. */
static void
report_unlabelled(const reencryption *job, const premises *p, const column *c)
{
	const char *is_ours = format_text("%s.ue_keyring(ue_value) = '%s'", job->schema,
									  ue_key_to_text(&job->target).keyring);
	const char *lacking = lacks_label(job, p->table.db);
	int64_t others =
		count_rows(p, has_any_value(job, c, format_text("NOT %s AND %s", is_ours, lacking)));
	int64_t ours = count_rows(p, has_any_value(job, c, format_text("%s AND %s", is_ours, lacking)));

	if (others > 0)
		warn_user("no lookup finds %s of other keyrings, since those values lack the label",
				  counted(others, "row"));
	if (ours > 0)
		die("no lookup finds %s that someone wrote meanwhile, without the label or under a "
			"later key\n"
			"hint: once every writer adds tags, run this again with --resume",
			counted(ours, "row"));
}

/* Leaves out the rows that are written from now on, which are mostly our own. */
static const char *
written_before_now(database *db)
{
	return format_text(
		"age(xmin) > age('%s'::xid)",
		row_text(database_read(db, COMMAND("SELECT pg_snapshot_xmax(pg_current_snapshot())::xid")),
				 0, 0));
}

/*
 * A value under the current key with a new value's noise has never been under another key.  That
 * tells what is left to do, however rows move and whenever the command was stopped.
 */
static void
rewrite_until_fresh(const reencryption *job, const char *is_due, const char *is_overtaken,
					const options *given)
{
	rewrite *sweep = job->sweep;
	const char *is_undone = format_text("%s OR %s", is_due, is_overtaken);
	int64_t left = 1;
	int64_t refused = 0;

	for (int pass = 0; pass < MAX_PASSES && left > (pass > 1 ? sweep->refused : 0); pass++)
	{
		pause_until(seconds_now() + (pass > 1 ? PAUSE_SECONDS : 0));
		(void) rewrite_pass(sweep, INT64_MAX);
		refused = sweep->refused > refused ? sweep->refused : refused;
		sweep->pending = is_due;
		left = count_rows(sweep->premises, is_undone);
	}
	meter_end(&sweep->progress);
	note("Encrypted %s of %s anew.", counted(sweep->written, "row"), sweep->premises->table.name);
	if (refused > 0)
		die("%s could not be shown to be authentic, and stayed as before\nhint: %s",
			counted(refused, "row"),
			job->met_value_without_mac
				? WHY_VOUCH
				: "if a value's key is archived, give the archive as a second -k; otherwise find "
				  "out who wrote the value, and then delete or restore it");
	if (left > 0 && count_rows(sweep->premises, is_overtaken) > 0)
		die("%s still to do: a rotation has taken values to a key that is not published\n"
			"hint: finish the rotation with \"ue rotate --resume\", and run this again%s",
			counted(left, "row"),
			ue_authenticates(job->target.suite)
				? "; if none is under way, the values may be forged, and \"ue verify\" "
				  "names their rows"
				: "");
	if (left > 0)
		die("%s still to do: a row was locked, a trigger undid the update, or someone wrote "
			"under an old key%s\n"
			"hint: run: %s --resume",
			counted(left, "row"), has_option(given, OPT_LABEL) ? " or without the label" : "",
			command_line(given, "reencrypt",
						 TAKES_REWRITE | TAKES(OPT_LABEL) | TAKES(OPT_AUTHENTICATE)));
	if (has_option(given, OPT_RESUME) && ue_authenticates(job->target.suite))
		note("The MACs of skipped values were not checked. \"ue verify\" checks every value.");
	note("The old values stay in dead rows until VACUUM FULL, and in WAL and backups.");
}

static int
run(const options *given)
{
	keyfile file = keyfile_load(given);
	premises *p = memory_new(sizeof *p);
	rewrite sweep = rewrite_from(given, p);
	const table *t = &p->table;
	column c = require_column(t, given->value[OPT_COLUMN]);

	rely_on_column(p, &c);
	p->key = require_publication(t->db, given, &file);

	const ue_secret_key *key = keyfile_find(&file, p->key.key_id);
	reencryption job = {*ue_secret_key_name(key),
						t->db->schema,
						keyfile_handles(&file, key),
						{0},
						option_for_lone_column(given, OPT_LABEL),
						&sweep,
						false};

	if (has_option(given, OPT_AUTHENTICATE) && !key_authenticates(key))
		die("%s: the current key of \"%s\" is not authenticated\nhint: run: %s", t->db->name,
			given->operand,
			command_line(given, "rotate",
						 TAKES_KEY | TAKES(OPT_DATABASE) | TAKES(OPT_AUTHENTICATE)));
	if (has_option(given, OPT_AUTHENTICATE))
		ue_encryptor_vouch(job.keys->encryptor);
	warn_of_keys_without_mac(&file);
	if (!c.is_ciphertext && !c.is_ciphertext_array)
		die("%s: column %s of %s holds neither ciphertexts nor arrays of ciphertexts\n"
			"hint: \"ue encrypt-column\" encrypts a plain column",
			t->db->name, c.quoted, t->name);
	if (job.label != NULL)
	{
		check_lone_label(given);
		check_tagging(t, &c, job.label, &file, key);
	}
	refuse_obstacles_to_rewriting(t, &c);

	const char *not_fresh = is_not_fresh(&job);
	const char *is_ours = has_value(&job, &c, "true");
	const char *is_due =
		has_value(&job, &c,
				  format_text("%1$s.ue_key_id(ue_value) <> '%2$s' OR %3$s OR %4$s", job.schema,
							  ue_key_to_text(&job.target).id, not_fresh, lacks_label(&job, t->db)));

	sweep.pending = has_option(given, OPT_RESUME)
						? is_due
						: format_text("CASE WHEN %s THEN %s ELSE %s END", written_before_now(t->db),
									  is_ours, is_due);
	sweep.column = c.quoted;
	sweep.value = text_form_of(c.quoted);
	sweep.context = "NULL::bytea";
	sweep.assignments =
		format_text("%s = pg_catalog.convert_from(v.value, 'UTF8')::%s.ue_ciphertext%s", c.quoted,
					job.schema, c.is_ciphertext ? "" : "[]");
	sweep.convert = convert_cell;
	sweep.argument = &job;
	sweep.batch_bytes = BATCH_BYTES;

	int64_t pending = count_rows(p, sweep.pending);

	if (pending == 0 && count_rows(p, is_ours) == 0 &&
		count_rows(p, format_text("%s IS NOT NULL", c.quoted)) > 0)
		die("%s: no value in column %s of %s is under \"%s\"\n"
			"hint: \"ue status\" shows the keyrings in each column",
			t->db->name, c.quoted, t->name, given->operand);
	warn_of_triggers(t);
	if (job.label != NULL)
		warn_of_relabelling(&job, p, &c);
	if (has_option(given, OPT_DRY_RUN))
	{
		report("Would encrypt %s of %s anew, under %s.\nNothing was changed.\n",
			   counted(pending, "row"), t->name, ue_key_to_text(&job.target).phrase);
		return EXIT_SUCCESS;
	}
	sweep.progress = meter_start("rows", pending, METER_ALWAYS);
	rewrite_until_fresh(&job, is_due, has_overtaken_value(&job, &c, not_fresh), given);
	if (job.label != NULL)
		report_unlabelled(&job, p, &c);
	return EXIT_SUCCESS;
}

const command reencrypt_command = {
	.name = "reencrypt",
	.run = run,
	.takes = TAKES_REWRITE | TAKES(OPT_LABEL) | TAKES(OPT_RESUME) | TAKES(OPT_AUTHENTICATE),
	.operand = REQUIRED_NAME,
	.synopsis = "NAME -k FILE --table TABLE --column COLUMN [OPTION]...",
	.summary = "Decrypt a column's values here, and encrypt them again",
	.details = "Each value gets the current key of NAME and a full budget of rotations. Each "
			   "envelope gets a new data key. Contexts and labels stay as they are, and no "
			   "concurrent write is lost. The column may hold arrays of ciphertexts.\n"
			   "The exit status is 0 only if every value of the keyring has the current key and "
			   "a full budget at the end.",
	.option_help[OPT_DATABASE] = ONE_DATABASE_HELP,
	.option_help[OPT_COLUMN] = "the encrypted column",
	.option_help[OPT_LABEL] =
		"give every value a search tag with this label, in place of any other tag",
	.option_help[OPT_RESUME] =
		"skip the values that have the current key, a full budget and the label already",
	.option_help[OPT_AUTHENTICATE] = "vouch for every value that has no MAC yet, and give it one",
	.example = "ue reencrypt pii -k pii.key --table people --column notes",
};
