/* The key file: the only way to the data. */
#ifndef UE_CLI_KEYFILE_H
#define UE_CLI_KEYFILE_H

#include "options.h"

#define SECRET_KEY_PREFIX "UE-SECRET-KEY:"

typedef struct keyfile
{
	const char *path; /* NULL if the keys come from UE_KEY */
	const char *name; /* for messages */
	const ue_keyset *keys;
} keyfile;

/* From -k, UE_KEY_FILE or UE_KEY, without reading it yet.  Dies of wrong usage if there is none. */
keyfile keyfile_locate(const options *given);
/* Once it returns, the keys are on disk, so that data may come to depend on them. */
keyfile keyfile_load(const options *given);

const ue_secret_key *keyfile_newest(const keyfile *file);
/* A key of the newest epoch, even if two copies of the file each added one. */
const ue_secret_key *keyfile_last(const keyfile *file);
/* NULL if there is none with this id. */
const ue_secret_key *keyfile_find(const keyfile *file, const char *key_id);
/* The binary form, in the buffer, of -p or else of the key file's newest key. */
handles *public_key_from_options(const options *given);

/* Each of these leaves file->keys as the file now has them. */
void keyfile_create(keyfile *file, ue_suite suite);
/* Unless after is NULL, it adds nothing if another command has gone past that key meanwhile. */
void keyfile_add_epoch(keyfile *file, ue_suite suite, const ue_key_name *after);
/* Moves the keys before the current one, and strays of its epoch.  Returns how many. */
size_t keyfile_archive(keyfile *file, const ue_key_name *current, const char *archive);
/* Dies if keyfile_archive() could not use the path. */
void keyfile_check_archive(const keyfile *file, const char *archive);
/* Not if the keys come from the environment or a pipe. */
bool keyfile_can_change(const keyfile *file);
void keyfile_require_path(const keyfile *file, const char *action);

#endif
