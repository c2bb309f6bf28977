/* --archive: moving the retired keys to another file, once every value is shown to decrypt. */
#include "db/verify.h"
#include "io/file.h"
#include "keys/change.h"
#include "retirement.h"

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
void
check_archive(const retirement *r, const tenant *t)
{
	const keyfile *archive = &t->archive;
	ue_key_text ours = ue_key_to_text(current_key_of(t));
	bool has_ours = false;

	if (archive->keys == NULL)
		return;

	keyring_list held = keyfile_keyrings(archive);

	for (size_t i = 0; i < held.count; i++)
		if (strcmp(held.at[i], ours.keyring) == 0)
			has_ours = true;
		else
			refuse_current_key_of(held.at[i], archive, r->all);
	if (!has_ours)
		warn_user("%s holds keys of another keyring; a file with several keyrings can only "
				  "decrypt",
				  archive->name);
}

void
prepare_archive_folder(const options *given)
{
	struct stat archives;
	struct stat keys;

	path_make_folder(given->value[OPT_ARCHIVE]);
	if (stat(given->value[OPT_ARCHIVE], &archives) == 0 &&
		stat(given->value[OPT_TENANTS], &keys) == 0 && archives.st_dev == keys.st_dev &&
		archives.st_ino == keys.st_ino)
		die_of_usage("--archive and --tenants must be different folders");
}

/* A key set is in the order of its epochs. */
bool
has_old_key(const tenant *t)
{
	const ue_key_name *second =
		ue_keyset_count(t->file.keys) > 1 ? key_name_at(t->file.keys, 1) : NULL;

	return second != NULL && second->epoch <= current_key_of(t)->epoch;
}

static void
archive_tenant(tenant *t, void *argument)
{
	retirement *r = argument;

	for (size_t i = 0; i < r->all.count; i++)
		if (has_old_values(&r->counts[i], t))
			die("%s: values are still under the old keys, which stay in %s\nhint: run: %s",
				r->all.at[i]->name, t->file.name, rotation_to_finish(&t->given));
	/* Verifying takes long, and a tenant that was erased meanwhile must get no archive again. */
	if (!t->is_lone)
		t->file = keyfile_load(&t->given);
	r->archived +=
		(int64_t) keyfile_archive(&t->file, current_key_of(t), t->given.value[OPT_ARCHIVE]);
}

void
archive_old_keys(retirement *r)
{
	tenant_list due = tenants_where(r->tenants, has_old_key);
	keyfile keys = tenants_keys(&due);
	verdict found = verify_databases(r->all, &due, &keys);

	if (!found.all_decrypt)
		die("the old keys stay in %s, since not every value was shown to decrypt", keys.name);
	r->counts = found.counts;
	tenants_try_each(&due, archive_tenant, r);
	note("Moved %s to %s. Keep that %s as long as any backup from before the rotation.",
		 counted(r->archived, "old key"), r->given->value[OPT_ARCHIVE],
		 due.folder != NULL ? "folder" : "file");
}
