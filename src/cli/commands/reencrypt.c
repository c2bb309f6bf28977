#include "commands.h"
#include "db/obstacles.h"
#include "db/tagged_column.h"
#include "io/output.h"
#include "keys/macs.h"
#include "keys/tagging.h"
#include "reencryption/reencryption.h"

#define BATCH_BYTES ((size_t) 8 << 20)
/* Between the later ones lie pauses, for other transactions to let go of their rows. */
#define MAX_PASSES 6
#define PAUSE_SECONDS 0.5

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
	const char *is_ours = is_of_target_keyring(job);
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
	bool is_lone = job->keys.tenants->folder == NULL;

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
		die("%s could not be %s, and stayed as before\nhint: %s", counted(refused, "row"),
			is_lone ? "shown to be authentic" : "encrypted anew",
			job->met_value_without_mac ? WHY_VOUCH
			: !is_lone
				? "see the messages above; if a value's key is not in the folder, "
				  "give its file with -k"
				: "if a value's key is archived, give the archive as a second -k; otherwise find "
				  "out who wrote the value, and then delete or restore it");
	if (left > 0 && count_rows(sweep->premises, is_overtaken) > 0)
		die("%s still to do: a rotation has taken values to a key that is not published\n"
			"hint: finish the rotation with \"ue rotate --resume\", and run this again%s",
			counted(left, "row"),
			job->any_authenticates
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
	if (has_option(given, OPT_RESUME) && job->any_authenticates)
		note("The MACs of skipped values were not checked. \"ue verify\" checks every value.");
	note("The old values stay in dead rows until VACUUM FULL, and in WAL and backups.");
}

static void
check_tenant(tenant *t, void *argument)
{
	reencryption *job = argument;

	if (job->keys.vouches && !key_authenticates(t->current))
		die("%s: the current key of \"%s\" is not authenticated\nhint: run: %s",
			job->keys.premises->table.db->name, t->name,
			command_line(&t->given, "rotate",
						 TAKES_KEY | TAKES(OPT_DATABASE) | TAKES(OPT_AUTHENTICATE)));
	if (job->label != NULL && !t->is_lone)
		require_searchable(&t->file, t->current);
	job->any_authenticates |= key_authenticates(t->current);
}

static void
check_column(const reencryption *job, const options *given, const column *c)
{
	const table *t = &job->keys.premises->table;

	if (!c->is_ciphertext && !c->is_ciphertext_array)
		die("%s: column %s of %s holds neither ciphertexts nor arrays of ciphertexts\n"
			"hint: \"ue encrypt-column\" encrypts a plain column",
			t->db->name, c->quoted, t->name);
	if (job->label != NULL)
	{
		check_lone_label(given);
		check_tagging(t, c, job->label, &any_tenant(&job->keys)->file,
					  any_tenant(&job->keys)->current);
	}
	refuse_obstacles_to_rewriting(t, c);
}

static void
announce_moves(const reencryption *job, const column *c)
{
	int64_t moving = count_rows(
		job->keys.premises, has_value(job, c, format_text("NOT %s", is_of_target_keyring(job))));
	const rows *indexes = indexes_across_tenants(&job->keys, c);

	note("Found %s under another key than the tenant's in column %s.", counted(moving, "row"),
		 job->keys.tenant_column.quoted);
	for (int i = 0; moving > 0 && i < indexes->count; i++)
		warn_user("%s", row_text(indexes, i, 0));
}

static void
reencrypt(reencryption *job, const options *given, const column *c)
{
	const premises *p = job->keys.premises;
	const table *t = &p->table;
	rewrite *sweep = job->sweep;
	const char *not_fresh = is_not_fresh(job);
	const char *is_ours = has_value(job, c, "true");
	const char *is_due =
		has_value(job, c,
				  format_text("%s.ue_key_id(ue_value) <> " TARGET(KEY_ID) " OR %s OR %s",
							  job->schema, not_fresh, lacks_label(job, t->db)));

	sweep->pending = has_option(given, OPT_RESUME)
						 ? is_due
						 : format_text("CASE WHEN %s THEN %s ELSE %s END",
									   written_before_now(t->db), is_ours, is_due);
	sweep->column = c->quoted;
	sweep->value = text_form_of(c->quoted);
	sweep->context = "NULL::bytea";
	sweep->assignments =
		format_text("%s = pg_catalog.convert_from(v.value, 'UTF8')::%s.ue_ciphertext%s", c->quoted,
					job->schema, c->is_ciphertext ? "" : "[]");
	sweep->convert = convert_cell;
	sweep->argument = job;
	sweep->batch_bytes = BATCH_BYTES;
	rewrite_by_tenant(sweep, &job->keys,
					  c->is_ciphertext ? c->quoted
									   : format_text("(%1$s)[array_lower(%1$s, 1)]", c->quoted));

	int64_t pending = count_rows(p, sweep->pending);

	if (pending == 0 && count_rows(p, is_ours) == 0 &&
		count_rows(p, format_text("%s IS NOT NULL", c->quoted)) > 0)
		die("%s: no value in column %s of %s is under %s\n"
			"hint: \"ue status\" shows the keyrings in each column",
			t->db->name, c->quoted, t->name, keyrings_phrase(&job->keys));
	warn_of_triggers(t);
	if (job->keys.tenant_column.name != NULL)
		announce_moves(job, c);
	if (job->label != NULL)
		warn_of_relabelling(job, p, c);
	if (has_option(given, OPT_DRY_RUN))
	{
		report("Would encrypt %s of %s anew, under %s.\nNothing was changed.\n",
			   counted(pending, "row"), t->name,
			   job->keys.tenants->folder != NULL
				   ? "the tenants' current keys"
				   : ue_key_to_text(ue_secret_key_name(any_tenant(&job->keys)->current)).phrase);
		return;
	}
	sweep->progress = meter_start("rows", pending, METER_ALWAYS);
	rewrite_until_fresh(job, is_due, has_overtaken_value(job, c, not_fresh), given);
	if (job->label != NULL)
		report_unlabelled(job, p, c);
}

static int
run(const options *given)
{
	tenant_list *tenants = tenants_load(given);
	premises *p = memory_new(sizeof *p);
	rewrite sweep = rewrite_from(given, p);
	column c = require_column(&p->table, given->value[OPT_COLUMN]);
	reencryption job = {.keys = {.tenants = tenants,
								 .premises = p,
								 .check = check_tenant,
								 .argument = &job,
								 .vouches = has_option(given, OPT_AUTHENTICATE)},
						.schema = p->table.db->schema,
						.label = option_for_lone_column(given, OPT_LABEL),
						.sweep = &sweep};

	rely_on_column(p, &c);
	choose_tenant_column(&job.keys);
	load_current_keys(&job.keys);
	warn_of_tenants_without_mac(tenants);
	check_column(&job, given, &c);
	(void) look_for_missing_keys(&job.keys, &c, "true");
	reencrypt(&job, given, &c);
	if (!has_option(given, OPT_DRY_RUN) && look_for_missing_keys(&job.keys, &c, "true"))
		die("tenants were added to %s meanwhile, and their values were left out\n"
			"hint: run this again, with --resume",
			tenants->folder);
	return tenants_conclude(tenants, true);
}

const command reencrypt_command = {
	.name = "reencrypt",
	.run = run,
	.takes = TAKES_REWRITE | TAKES(OPT_LABEL) | TAKES(OPT_RESUME) | TAKES(OPT_AUTHENTICATE),
	.operand = REQUIRED_NAME,
	.synopsis = "(NAME -k FILE | --tenants DIR) --table TABLE --column COLUMN [OPTION]...",
	.summary = "Decrypt a column's values here, and encrypt them again",
	.details = "Each value gets the current key of NAME and a full budget of rotations. Each "
			   "envelope gets a new data key. Contexts and labels stay as they are, and no "
			   "concurrent write is lost. The column may hold arrays of ciphertexts.\n"
			   "The exit status is 0 only if every value of the keyring has the current key and "
			   "a full budget at the end.",
	.option_help[OPT_DATABASE] = ONE_DATABASE_HELP,
	.option_help[OPT_TENANTS] = TENANTS_AND_KEYS_HELP,
	.option_help[OPT_TENANT_COLUMN] =
		"with --tenants, move each value to the key of the tenant that this column names",
	.option_help[OPT_COLUMN] = "the encrypted column",
	.option_help[OPT_LABEL] =
		"give every value a search tag with this label, in place of any other tag",
	.option_help[OPT_RESUME] =
		"skip the values that have the current key, a full budget and the label already",
	.option_help[OPT_AUTHENTICATE] = "vouch for every value that has no MAC yet, and give it one",
	.example = "ue reencrypt pii -k pii.key --table people --column notes",
};
