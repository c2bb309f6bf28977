/*
 * That the new key is safe on disk.  With --backup it is staged until the backup is made, so that
 * no writer uses that key.
 */
#include "io/filter.h"
#include "keys/change.h"
#include "rotation.h"

/* The backup itself has the mark too, so the mark means nothing once the key is published. */
void
require_pending_backup(const rotation *r)
{
	bool is_published = false;

	for (size_t i = 0; i < r->n_databases; i++)
		is_published = is_published || has_published_target(r, i);
	if (!has_option(r->given, OPT_BACKUP) && !is_published)
		refuse_key_without_backup(&r->file, r->target_key);
}

void
check_file_is_left(rotation *r)
{
	keyfile now = keyfile_reload(&r->file, r->given);

	if (keyfile_find(&now, r->target.id) == NULL)
		die("%s no longer has epoch %u, so this run has published and rotated nothing\n"
			"hint: %s",
			r->file.name, target_epoch(r),
			has_option(r->given, OPT_BACKUP)
				? "the backup command must copy the key file, and leave it as it is"
				: "find out what has replaced the file, and run this again");
}

/* A file that is gone may be an erased tenant's, so that is only an error. */
void
save_target_if_lost(rotation *r)
{
	keyfile now = keyfile_reload(&r->file, r->given);

	if (keyfile_put_back(&now, r->target_key))
		warn_user(
			"%s had lost epoch %u during the rotation, and that key has been put back\n"
			"hint: find out what has replaced the file; back the file up, and give it to every "
			"reader",
			r->file.name, target_epoch(r));
	if (keyfile_find(&now, r->target.id) == NULL &&
		ue_secret_key_name(keyfile_last(&now))->epoch <= target_epoch(r))
		die("%s was replaced during the rotation", r->file.name);
}

/* The command is not repeated: it may spell out a password. */
void
back_up_targets(const rotation_run *run)
{
	if (!has_option(run->given, OPT_BACKUP))
		return;

	const char *keys = is_for_folder(run) ? run->tenants->folder : run->at->file.name;
	const char *failure = run_command(run->given->value[OPT_BACKUP]);

	if (failure != NULL)
		die("the backup command %s, so this run has published and rotated nothing\n"
			"hint: keep %s, mend the backup, and run this again",
			failure, keys);
	take_step(run, check_file_is_left);
	note("Backed up %s.", keys);
}
