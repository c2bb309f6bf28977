/* Reading the key file: the only way to the data. */
#ifndef UE_CLI_KEYS_KEYFILE_H
#define UE_CLI_KEYS_KEYFILE_H

#include "wrap.h"

typedef struct keyfile
{
	const char *path; /* NULL if the keys come from UE_KEY, or from several files */
	const char *name; /* for messages */
	key_filters filters;
	bool is_wrapped;
	bool is_several_files;
	const ue_keyset *keys;
	text backup_marks;
} keyfile;

/* From -k, UE_KEY_FILE or UE_KEY, without reading it yet.  Dies of wrong usage if there is none. */
keyfile keyfile_locate(const options *given);
/* Once it returns, the keys are on disk, so that data may come to depend on them. */
keyfile keyfile_load(const options *given);
/* Not if the keys come from the environment, a pipe or several files. */
bool keyfile_is_file(const keyfile *file);
/* The file as it is now.  Keys from anywhere else are read only once. */
keyfile keyfile_reload(const keyfile *file, const options *given);

/* The steps of loading.  The first returns the clear content, for the caller to free. */
text keyfile_read(keyfile *file);
void keyfile_parse(keyfile *file, ue_bytes content);
void keyfile_warn_if_exposed(const keyfile *file);

const ue_secret_key *keyfile_newest(const keyfile *file);
/* The newest that is not staged. */
const ue_secret_key *keyfile_for_writing(const keyfile *file);
/* A key of the newest epoch, even if two copies of the file each added one. */
const ue_secret_key *keyfile_last(const keyfile *file);
bool keyfile_is_staged(const keyfile *file, const ue_secret_key *key);
/* Whether the key is staged, and was added with awaits_backup. */
bool keyfile_awaits_backup(const keyfile *file, const ue_secret_key *key);
/* NULL if there is none with this id. */
const ue_secret_key *keyfile_find(const keyfile *file, const char *key_id);

typedef struct keyring_list
{
	const char **at;
	size_t count;
} keyring_list;

/* The id of each keyring that it has a key of, once. */
keyring_list keyfile_keyrings(const keyfile *file);

/* The comment that marks a key as staged, which a reader that does not know it passes over. */
const char *staging_mark(const ue_secret_key *key);
/* A comment of its own, so that earlier releases read and remove the staging mark as ever. */
const char *backup_mark(const ue_secret_key *key);

/* Each gives the binary form, in the buffer. */
handles *public_key_of(const ue_secret_key *key);
handles *writer_key_of(const ue_secret_key *key);

static inline const ue_key_name *
key_name_at(const ue_keyset *keys, size_t index)
{
	return ue_secret_key_name(ue_keyset_at(keys, index));
}

/* A decryptor; and an encryptor too, unless that key is NULL. */
handles *keyfile_handles(const keyfile *file, const ue_secret_key *writes_under);

#endif
