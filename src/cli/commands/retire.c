#include "commands.h"
#include "db/envelopes.h"
#include "io/json.h"
#include "keys/change.h"
#include "keys/macs.h"
#include "retirement/retirement.h"

static void
read_archive(tenant *t, void *unused)
{
	(void) unused;
	t->archive = keyfile_check_archive(&t->file, t->given.value[OPT_ARCHIVE]);
}

static void
find_current_key(tenant *t, void *argument)
{
	const retirement *r = argument;

	for (size_t i = 0; i < r->all.count; i++)
	{
		publication here = require_publication(r->all.at[i], &t->given, &t->file,
											   publication_among(&r->published[i], t->name));

		if (i > 0 && t->current != keyfile_find(&t->file, here.key_id))
			die("%s: \"%s\" is at epoch %lld here, but the -d before this one has another "
				"current key\n"
				"hint: first run: %s",
				r->all.at[i]->name, t->name, (long long) here.epoch, rotation_to_finish(&t->given));
		/* The server would refuse all the names for it. */
		if (!t->is_lone)
			require_ownership(r->all.at[i], &here);
		t->current = keyfile_find(&t->file, here.key_id);
	}
	tenant_summarize(t, "epoch", json_number(current_key_of(t)->epoch));
	tenant_summarize(t, "key_id", json_string(ue_key_to_text(current_key_of(t)).id));
	check_archive(r, t);
}

static void
deal_with_old_keys(retirement *r)
{
	const tenant_list *all = r->tenants;
	const char *keys = all->folder != NULL ? all->folder : all->at[0]->file.name;
	bool archives = has_option(r->given, OPT_ARCHIVE);

	summary_set("archived", "0");
	if (tenants_where(all, has_old_key).count == 0)
		note("%s has no old key%s.", keys, archives ? " to move" : "");
	else if (archives)
		archive_old_keys(r);
	else if (all->folder != NULL || keyfile_is_file(&all->at[0]->file))
		note("Backups still need the old keys. To move those keys out of %s, run this again with "
			 "--archive %s.",
			 keys, all->folder != NULL ? "DIR" : "FILE");
	summary_set("archived", json_number(r->archived));
}

static void
tidy_file(tenant *t, void *unused)
{
	uint32_t last = ue_secret_key_name(keyfile_last(&t->file))->epoch;

	(void) unused;
	keyfile_unstage(&t->file, current_key_of(t));
	if (last > current_key_of(t)->epoch)
		warn_user("epoch %u stays in use, since epoch %u of %s is not published\n"
				  "hint: to rotate to the newer key, run: %s",
				  current_key_of(t)->epoch, last, t->file.name, rotation_to_finish(&t->given));
}

static bool
retire(retirement *r)
{
	bool is_fenced = true;

	tenants_try_each(r->tenants, find_current_key, r);
	if (tenants_left(r->tenants) == 0 || !prove_retirement(r) || tenants_left(r->tenants) == 0)
		return false;
	for (size_t i = 0; i < r->all.count; i++)
		is_fenced = is_fenced && r->all.at[i]->warnings == 0;
	summary_set("fenced", json_flag(is_fenced));
	deal_with_old_keys(r);
	for (const value_counts *s = r->counts; s < r->counts + r->all.count; s++)
	{
		envelope_columns found = {0};

		FOR_EACH_TENANT (t, r->tenants)
			add_envelopes(&found, s, ue_key_to_text(current_key_of(t)).keyring,
						  current_key_of(t)->epoch);
		name_old_envelopes(r->given, s, found);
	}
	tenants_try_each(r->tenants, tidy_file, NULL);
	warn_of_tenants_without_mac(r->tenants);
	return true;
}

static int
run(const options *given)
{
	option_excludes(given, OPT_KEY, OPT_TENANTS);
	summary_set("name", json_string(given->operand));

	retirement r = {.given = given, .tenants = tenants_load(given)};

	if (has_option(given, OPT_ARCHIVE) && has_option(given, OPT_TENANTS))
		prepare_archive_folder(given);
	if (has_option(given, OPT_ARCHIVE))
		tenants_try_each(r.tenants, read_archive, NULL);
	r.all = databases_connect(given);
	r.published = memory_new(r.all.count * sizeof *r.published);
	for (size_t i = 0; i < r.all.count; i++)
		r.published[i] = tenants_published(r.all.at[i], r.tenants);
	return tenants_conclude(r.tenants, retire(&r));
}

const command retire_command = {
	.name = "retire",
	.run = run,
	.takes = TAKES_KEY | TAKES(OPT_TENANTS) | TAKES(OPT_DATABASE) | TAKES(OPT_ARCHIVE) |
			 TAKES(OPT_QUIET) | TAKES(OPT_JSON),
	.operand = REQUIRED_NAME,
	.synopsis = "(NAME -k FILE | --tenants DIR) [-d DB]... [--archive FILE] [OPTION]...",
	.summary = "Prove that no value is left under an earlier key",
	.details = "The command also puts a fence on each column, so that no such value can be "
			   "written later. Give a -d for every database that uses the keyring. If the keys are "
			   "retired already, the command reads no fenced table.\n"
			   "The command never destroys a key, since your backups still need the old keys.",
	.example = "ue retire pii -k pii.key -d app --archive pii-old.key",
	.summary_fields = (const char *const[]){"name", "epoch", "key_id", "fenced", "archived", NULL},
};
