/* Changing the key file.  Each change is atomic, and on disk when it returns. */
#ifndef UE_CLI_KEYS_CHANGE_H
#define UE_CLI_KEYS_CHANGE_H

#include "keyfile.h"

typedef struct new_epoch
{
	ue_suite suite;
	bool staged;
	bool awaits_backup; /* staged, with a further mark that keyfile_awaits_backup() reads */
	bool searchable;
	bool new_tags;
	/* Unless always is set, nothing is added if another command has passed this key. */
	const ue_key_name *after;
	bool always;
} new_epoch;

/* Dies, saying that it cannot do the action, if the file could not be changed. */
void keyfile_require_changeable(const keyfile *file, const char *action);
/* The same for keyfile_archive().  Returns the archive, whose keys are NULL if it has none yet. */
keyfile keyfile_check_archive(const keyfile *file, const char *archive);

static inline bool
token_leads(ue_suite from, ue_suite to)
{
	return ue_update_cost(from, to) != UINT32_MAX;
}

static inline ue_suite
arithmetic_of(ue_suite suite)
{
	return suite & ~UE_SUITE_AUTHENTICATED;
}

static inline bool
is_module_suite(ue_suite suite)
{
	return token_leads(arithmetic_of(suite), UE_SUITE_128_MODULE);
}

/* About the most that a public key takes once it is expanded, with its encryptor. */
static inline size_t
expanded_key_size(ue_suite suite)
{
	return is_module_suite(suite) ? (size_t) 100 << 10 : (size_t) 16 << 20;
}

/* Of the next key, if that much of it is asked for. */
ue_suite keyfile_next_suite(const keyfile *file, ue_suite asked);

/* If it is weaker, or of another family. */
void warn_of_new_suite(ue_suite from, ue_suite to);

/* Each of these leaves file->keys as the file now has them. */
void keyfile_create(keyfile *file, ue_suite suite, bool searchable);
/* Returns the length of the longest chain that the file had before. */
size_t keyfile_add_epoch(keyfile *file, new_epoch wanted);
/* Moves the keys before the current one, and strays of its epoch.  Returns how many. */
size_t keyfile_archive(keyfile *file, const ue_key_name *current, const char *archive);

/* For a key that values are under.  Returns whether the file had lost it, and not archived it. */
bool keyfile_put_back(const keyfile *loaded, const ue_secret_key *key);

/* Takes the marks off the published key and earlier ones.  If it cannot, it only warns. */
void keyfile_unstage(const keyfile *loaded, const ue_key_name *published);

#endif
