#include "commands.h"
#include "db/envelopes.h"
#include "db/errands.h"
#include "db/foreign.h"
#include "db/verify.h"
#include "io/json.h"
#include "keys/change.h"
#include "keys/macs.h"

/* Returns whether there are any.  It dies unless all of them are retired where they are stored. */
static bool
check_foreign_tables(const value_counts *s, database_list all)
{
	bool any = s->db->stored_elsewhere != NULL;

	for (const key_count *t = s->at; t < s->at + s->count; t++)
	{
		if (t->is_foreign && foreign_table_home(s->db, t->oid, all) == NULL)
			die("%s: %s is a foreign table, and can be fenced only where it is stored\n"
				"hint: add a -d with the host, port and dbname of its foreign server; if that "
				"server is not PostgreSQL, call ue_retire in SQL, with trust_foreign => true",
				s->db->name, t->table);
		any = any || t->is_foreign;
	}
	return any;
}

static const char *
rotation_to_finish(const options *given)
{
	return format_text("%s --resume",
					   command_line(given, "rotate", TAKES_KEY | TAKES(OPT_DATABASE)));
}

static publication
require_one_publication(database_list all, const options *given, const keyfile *file)
{
	publication first = require_publication(all.at[0], given, file);

	for (size_t i = 1; i < all.count; i++)
	{
		publication here = require_publication(all.at[i], given, file);

		if (strcmp(first.key_id, here.key_id) != 0)
			die("%s: \"%s\" is at epoch %lld here, but the -d before this one has another "
				"current key\n"
				"hint: first run: %s",
				all.at[i]->name, given->operand, (long long) here.epoch, rotation_to_finish(given));
	}
	return first;
}

static query
call_to_retire(const database *db, const char *name, bool has_foreign)
{
	if (db->stored_elsewhere != NULL)
		return QUERY(
			format_text("CALL %s.ue_retire_without($1::pg_catalog.text, $2::pg_catalog.regclass[])",
						db->schema),
			TEXT(name), TEXT(db->stored_elsewhere));
	return QUERY(
		format_text("CALL %s.ue_retire($1::pg_catalog.text, $2::pg_catalog.bool)", db->schema),
		TEXT(name), TEXT(has_foreign ? "t" : "f"));
}

static bool
has_old_values(const value_counts *s, const publication *published)
{
	for (const key_count *t = s->at; t < s->at + s->count; t++)
		if (count_is_of(t, published->keyring) && t->epoch <= published->epoch &&
			strcmp(t->key_id, published->key_id) != 0)
			return true;
	return false;
}

/* In those with foreign tables, or in those without; all at the same time. */
static bool
retire_in(database_list all, const publication *published, const bool *has_foreign,
		  bool coordinators)
{
	errand *errands = NULL;
	size_t count = 0;
	bool failed = false;

	for (size_t i = 0; i < all.count; i++)
	{
		if (has_foreign[i] != coordinators)
			continue;
		all.at[i]->warnings = 0;
		*ARRAY_ADD(errands, count) =
			errand_of(all.at[i], call_to_retire(all.at[i], published->name, coordinators));
	}
	run_errands(errands, count, NULL, NULL);
	for (const errand *e = errands; e < errands + count; e++)
	{
		failed = failed || e->failed;
		if (e->failed)
			continue;

		/* ue_retire goes by the key that is current when it begins. */
		publication now = publication_of_name(e->db, published->name);

		if (now.name == NULL || strcmp(now.key_id, published->key_id) != 0)
			die("%s: the current key of \"%s\" has changed meanwhile\nhint: run this again",
				e->db->name, published->name);
		note("%s: no value is under an earlier key of \"%s\"%s.", e->db->name, published->name,
			 e->db->warnings == 0 ? ", and none can be written" : "");
	}
	return !failed;
}

static void
refuse_current_key_of(const char *keyring, const keyfile *archive, database_list all)
{
	for (size_t i = 0; i < all.count; i++)
	{
		publication theirs = publication_of_keyring(all.at[i], keyring);

		if (theirs.name != NULL && keyfile_find(archive, theirs.key_id) != NULL)
			die("%s: %s has the current key of \"%s\", so it is a key file in use\nhint: give "
				"another file as --archive",
				all.at[i]->name, archive->name, theirs.name);
	}
}

/* Keyrings may share an archive, but a file with two of them encrypts and rotates under neither. */
static void
refuse_live_key_file(const keyfile *archive, database_list all, const char *our_keyring)
{
	bool has_ours = false;

	if (archive->keys == NULL)
		return;

	keyring_list held = keyfile_keyrings(archive);

	for (size_t i = 0; i < held.count; i++)
		if (strcmp(held.at[i], our_keyring) == 0)
			has_ours = true;
		else
			refuse_current_key_of(held.at[i], archive, all);
	if (!has_ours)
		warn_user("%s holds keys of another keyring; a file with several keyrings can only "
				  "decrypt",
				  archive->name);
}

static void
warn_of_later_key(const options *given, const keyfile *file, const ue_key_name *current)
{
	uint32_t last = ue_secret_key_name(keyfile_last(file))->epoch;

	if (last > current->epoch)
		warn_user("epoch %u stays in use, since epoch %u of %s is not published\n"
				  "hint: to rotate to the newer key, run: %s",
				  current->epoch, last, file->name, rotation_to_finish(given));
}

/* Returns its counts, which leave no table out. */
static const value_counts *
archive(const options *given, keyfile *file, database_list all, const publication *published)
{
	verdict found = verify_databases(all, file);

	if (!found.all_decrypt)
		die("the old keys stay in %s, since not every value was shown to decrypt", file->name);
	for (size_t i = 0; i < all.count; i++)
		if (has_old_values(&found.counts[i], published))
			die("%s: values are still under the old keys, which stay in %s\nhint: run: %s",
				all.at[i]->name, file->name, rotation_to_finish(given));

	const ue_key_name *current = ue_secret_key_name(keyfile_find(file, published->key_id));
	size_t moved = keyfile_archive(file, current, given->value[OPT_ARCHIVE]);

	summary_set("archived", json_number((int64_t) moved));
	note("Moved %s to %s. Keep that file as long as any backup from before the rotation.",
		 counted((int64_t) moved, "old key"), given->value[OPT_ARCHIVE]);
	return found.counts;
}

/* A key set is in the order of its epochs. */
static bool
has_old_key(const keyfile *file, const ue_key_name *current)
{
	const ue_key_name *second = ue_keyset_count(file->keys) > 1 ? key_name_at(file->keys, 1) : NULL;

	return second != NULL && second->epoch <= current->epoch;
}

static int
run(const options *given)
{
	summary_set("name", json_string(given->operand));

	keyfile file = keyfile_load(given);
	keyfile archived = has_option(given, OPT_ARCHIVE)
						   ? keyfile_check_archive(&file, given->value[OPT_ARCHIVE])
						   : (keyfile){0};
	database_list all = databases_connect(given);
	bool *has_foreign = memory_new(all.count * sizeof(bool));
	publication published = require_one_publication(all, given, &file);

	summary_set("epoch", json_number(published.epoch));
	summary_set("key_id", json_string(published.key_id));
	refuse_live_key_file(&archived, all, published.keyring);
	find_tables_stored_elsewhere(all);

	const value_counts *counts = count_values_in(all, given->operand);
	bool is_unfinished = false;

	if (!all_are_counted(counts, all.count))
		return EXIT_INCOMPLETE;
	for (size_t i = 0; i < all.count; i++)
	{
		check_key_file(&file, given->operand, &published, &counts[i]);
		has_foreign[i] = check_foreign_tables(&counts[i], all);
		is_unfinished = is_unfinished || has_old_values(&counts[i], &published);
	}
	/* The shards first: a coordinator relies on their fences. */
	if (!retire_in(all, &published, has_foreign, false) ||
		!retire_in(all, &published, has_foreign, true))
	{
		if (is_unfinished)
			note("hint: to rotate the values that are under earlier keys, run: %s",
				 rotation_to_finish(given));
		return EXIT_INCOMPLETE;
	}

	const ue_key_name *current = ue_secret_key_name(keyfile_find(&file, published.key_id));
	bool is_fenced = true;

	for (size_t i = 0; i < all.count; i++)
		is_fenced = is_fenced && all.at[i]->warnings == 0;
	summary_set("fenced", json_flag(is_fenced));
	summary_set("archived", "0");
	if (!has_old_key(&file, current))
		note("%s has no old key%s.", file.name, has_option(given, OPT_ARCHIVE) ? " to move" : "");
	else if (has_option(given, OPT_ARCHIVE))
		counts = archive(given, &file, all, &published);
	else if (keyfile_is_file(&file))
		note("Backups still need the old keys. To move those keys out of %s, run this again with "
			 "--archive FILE.",
			 file.name);
	for (size_t i = 0; i < all.count; i++)
		name_old_envelopes(given, &counts[i], published.keyring, published.epoch);
	keyfile_unstage(&file, current);
	warn_of_later_key(given, &file, current);
	warn_of_keys_without_mac(&file);
	return EXIT_SUCCESS;
}

const command retire_command = {
	.name = "retire",
	.run = run,
	.takes =
		TAKES_KEY | TAKES(OPT_DATABASE) | TAKES(OPT_ARCHIVE) | TAKES(OPT_QUIET) | TAKES(OPT_JSON),
	.operand = REQUIRED_NAME,
	.synopsis = "NAME -k FILE [-d DB]... [--archive FILE] [OPTION]...",
	.summary = "Prove that no value is left under an earlier key",
	.details = "The command also puts a fence on each column, so that no such value can be "
			   "written later. Give a -d for every database that uses the keyring. If the keys are "
			   "retired already, the command reads no fenced table.\n"
			   "The command never destroys a key, since your backups still need the old keys.",
	.example = "ue retire pii -k pii.key -d app --archive pii-old.key",
	.summary_fields = (const char *const[]){"name", "epoch", "key_id", "fenced", "archived", NULL},
};
