#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "io/file.h"
#include "keyfile.h"

/* A key's line starts with this many characters that spell its public name. */
#define PUBLIC_CHARACTERS (sizeof SECRET_KEY_PREFIX - 1 + 44)

static const char heading[] =
	"# ue secret keys, one for each epoch. Keep a backup: nothing else opens the data.\n";

static const char *
environment(const char *variable)
{
	const char *value = getenv(variable);

	return value != NULL && value[0] != 0 ? value : NULL;
}

keyfile
keyfile_locate(const options *given)
{
	const char *path =
		has_option(given, OPT_KEY) ? given->value[OPT_KEY] : environment("UE_KEY_FILE");

	if (path == NULL && environment("UE_KEY") == NULL)
		die_of_usage("no key is given\nhint: give -k FILE, or set UE_KEY_FILE or UE_KEY");
	if (!has_option(given, OPT_KEY) && path != NULL && environment("UE_KEY") != NULL)
		die_of_usage("both UE_KEY_FILE and UE_KEY are set\nhint: unset one, or give -k FILE");
	if (path != NULL && strstr(path, SECRET_KEY_PREFIX) != NULL)
		die_of_usage("UE_KEY_FILE holds a key, not a file's name\nhint: put keys in UE_KEY");
	return (keyfile){path, path != NULL ? path : "UE_KEY", NULL};
}

static const ue_keyset *
parse(ue_bytes content, const char *name)
{
	handles *parsed = handles_new();

	check(ue_keyset_parse(&parsed->keys, content), name);
	return parsed->keys;
}

static text
read_keys(keyfile *file)
{
	text content = file_read_text(file->path, "key file", UE_MAX_KEYSET_TEXT_BYTES);

	file->keys = parse(text_bytes(content), file->name);
	return content;
}

static void
warn_if_exposed(const char *path)
{
	static bool warned;
	struct stat status;

	if (warned || stat(path, &status) != 0 || !S_ISREG(status.st_mode) ||
		(status.st_mode & 066) == 0)
		return;
	warn_user("other users can %s the key file %s\nhint: chmod 600 %s",
			  (status.st_mode & 044) != 0 ? "read" : "change", path, path);
	warned = true;
}

keyfile
keyfile_load(const options *given)
{
	keyfile file = keyfile_locate(given);
	const char *keys = environment("UE_KEY");

	if (file.path == NULL)
	{
		file.keys = parse((ue_bytes){keys, keys != NULL ? strlen(keys) : 0}, file.name);
		return file;
	}

	text content = read_keys(&file);

	text_free(&content);
	warn_if_exposed(file.path);
	path_sync(file.path);
	return file;
}

const ue_secret_key *
keyfile_newest(const keyfile *file)
{
	const ue_secret_key *newest;

	check(ue_keyset_newest(&newest, file->keys), file->name);
	return newest;
}

const ue_secret_key *
keyfile_last(const keyfile *file)
{
	const ue_secret_key *last = ue_keyset_at(file->keys, ue_keyset_count(file->keys) - 1);

	/* With several keyrings, libue has the message. */
	if (!ue_same_keyring(ue_secret_key_name(ue_keyset_at(file->keys, 0)), ue_secret_key_name(last)))
		return keyfile_newest(file);
	return last;
}

const ue_secret_key *
keyfile_find(const keyfile *file, const char *key_id)
{
	for (size_t i = 0; i < ue_keyset_count(file->keys); i++)
		if (strcmp(ue_label(ue_secret_key_name(ue_keyset_at(file->keys, i))).id, key_id) == 0)
			return ue_keyset_at(file->keys, i);
	return NULL;
}

handles *
public_key_from_options(const options *given)
{
	option_excludes(given, OPT_KEY, OPT_PUBLIC_KEY);
	if (has_option(given, OPT_PUBLIC_KEY))
		return file_read_object(given->value[OPT_PUBLIC_KEY], UE_KIND_PUBLIC_KEY);

	keyfile file = keyfile_load(given);
	handles *key = handles_new();

	check(ue_pubkey(&key->buffer, keyfile_newest(&file)), file.name);
	return key;
}

bool
keyfile_can_change(const keyfile *file)
{
	struct stat status;

	return file->path != NULL && (stat(file->path, &status) != 0 || !S_ISFIFO(status.st_mode));
}

void
keyfile_require_path(const keyfile *file, const char *action)
{
	if (!keyfile_can_change(file))
		die("cannot %s: the keys come from %s, which ue cannot change\nhint: do that in a key file "
			"(-k FILE), and store the file in the secret manager",
			action, file->path == NULL ? "UE_KEY" : "a pipe");
}

static const ue_buffer *
line_of(ue_bytes key)
{
	handles *line = handles_new();

	check(ue_to_text(&line->buffer, key), NULL);
	return &line->buffer;
}

/* The user's comments and line endings stay as they are. */
static void
append_key(text *content, ue_bytes key)
{
	const char *ending =
		content->size > 0 && memchr(content->data, '\r', content->size) != NULL ? "\r\n" : "\n";
	const ue_buffer *line = line_of(key);

	if (content->size == 0)
		text_append_string(content, heading);
	if (content->data[content->size - 1] != '\n')
		text_append_string(content, ending);
	text_append(content, line->data, line->size);
	text_append_string(content, ending);
}

/* What gets written is first read back as every later command will read it. */
static void
save(keyfile *file, const locked_path *target, text *content, size_t expected_keys)
{
	file->keys = parse(text_bytes(*content), file->name);
	if (ue_keyset_count(file->keys) != expected_keys)
		die("could not edit %s without losing a key; it is unchanged", file->name);
	path_write(target, text_bytes(*content), 0600);
	text_free(content);
}

void
keyfile_create(keyfile *file, ue_suite suite)
{
	keyfile_require_path(file, "make a keyring");

	locked_path *target = path_lock(file->path);
	handles *key = handles_new();
	text content = {0};

	if (target->exists)
		die("%s exists, and ue never overwrites a key file\nhint: choose another name, or add an "
			"epoch with \"ue next -k %s\"",
			file->path, file->path);
	check(ue_keygen(&key->buffer, suite), NULL);
	append_key(&content, ue_view(key->buffer));
	save(file, target, &content, 1);
	memory_free(target);
}

void
keyfile_add_epoch(keyfile *file, ue_suite suite, const ue_key_name *after)
{
	keyfile_require_path(file, "add an epoch");

	locked_path *target = path_lock(file->path);
	text content = read_keys(file);
	const ue_secret_key *last = keyfile_last(file);
	handles *key = handles_new();

	warn_if_exposed(file->path);
	if (after != NULL && !ue_same_keyring(after, ue_secret_key_name(last)))
		die("%s has been replaced by another keyring's file meanwhile", file->path);
	if (after == NULL || ue_secret_key_name(last)->epoch <= after->epoch)
	{
		check(ue_next_key(&key->buffer, last, suite), file->name);
		append_key(&content, ue_view(key->buffer));
		save(file, target, &content, ue_keyset_count(file->keys) + 1);
	}
	else
		path_sync(file->path);
	text_free(&content);
	memory_free(target);
}

/* It is found by its public start, so that no comparison reads a seed. */
static void
remove_key(text *content, const ue_secret_key *key)
{
	const ue_buffer *line = line_of(ue_secret_key_bytes(key));

	for (size_t at = 0; at + line->size <= content->size;)
	{
		size_t end = at + line->size;

		if (strncmp(content->data + at, SECRET_KEY_PREFIX, strlen(SECRET_KEY_PREFIX)) != 0)
			at++;
		else if (memcmp(content->data + at, line->data, PUBLIC_CHARACTERS) != 0)
			at += PUBLIC_CHARACTERS;
		else
		{
			bool starts_line = at == 0 || content->data[at - 1] == '\n';

			end += starts_line ? strspn(content->data + end, "\r\n") : 0;
			memmove(content->data + at, content->data + end, content->size - end + 1);
			content->size -= end - at;
		}
	}
}

static bool
is_retired(const ue_secret_key *key, const ue_key_name *current)
{
	const ue_key_name *name = ue_secret_key_name(key);

	return ue_same_keyring(name, current) && name->epoch <= current->epoch &&
		   !ue_same_key(name, current);
}

void
keyfile_check_archive(const keyfile *file, const char *archive)
{
	struct stat ours;
	struct stat theirs;

	keyfile_require_path(file, "archive the old keys");
	if (stat(archive, &theirs) != 0)
		return;
	if (stat(file->path, &ours) == 0 && ours.st_dev == theirs.st_dev &&
		ours.st_ino == theirs.st_ino)
		die_of_usage("the archive must be another file than the key file");

	text content = theirs.st_size > 0 ? read_keys(&(keyfile){archive, archive, NULL}) : (text){0};

	text_free(&content);
}

static void
copy_to_archive(const ue_keyset *keys, const ue_key_name *current, const char *path)
{
	locked_path *target = path_lock(path);
	keyfile archive = {path, path, NULL};
	text content = target->exists && target->status.st_size > 0 ? read_keys(&archive) : (text){0};
	size_t count = archive.keys != NULL ? ue_keyset_count(archive.keys) : 0;

	for (size_t i = 0; i < ue_keyset_count(keys); i++)
	{
		const ue_secret_key *key = ue_keyset_at(keys, i);

		if (is_retired(key, current) &&
			(archive.keys == NULL || ue_keyset_find(archive.keys, ue_secret_key_name(key)) == NULL))
		{
			append_key(&content, ue_secret_key_bytes(key));
			count++;
		}
	}
	if (count > 0)
		save(&archive, target, &content, count);
	memory_free(target);
}

size_t
keyfile_archive(keyfile *file, const ue_key_name *current, const char *archive)
{
	const ue_keyset *archived = file->keys;
	size_t moved = 0;

	/* A kill between the two writes leaves the keys in both files. */
	copy_to_archive(archived, current, archive);

	locked_path *target = path_lock(file->path);
	text content = read_keys(file);

	for (size_t i = 0; i < ue_keyset_count(archived); i++)
	{
		const ue_secret_key *key = ue_keyset_at(archived, i);

		if (is_retired(key, current) && ue_keyset_find(file->keys, ue_secret_key_name(key)) != NULL)
		{
			remove_key(&content, key);
			moved++;
		}
	}
	if (moved > 0)
		save(file, target, &content, ue_keyset_count(file->keys) - moved);
	memory_free(target);
	return moved;
}
