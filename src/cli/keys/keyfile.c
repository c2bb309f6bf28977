#include <string.h>

#include "io/file.h"
#include "io/input.h"
#include "keyfile.h"

#define BACKUP_MARK_PREFIX "# awaits its backup: "

static keyfile
locate_several(const options *given)
{
	const option_list *paths = &given->every[OPT_KEY];
	text name = {0};

	for (size_t i = 0; i < paths->count; i++)
		text_append_format(&name, "%s%s", i > 0 ? " + " : "", paths->at[i]);
	return (keyfile){.name = name.data, .filters = filters_from(given), .is_several_files = true};
}

keyfile
keyfile_locate(const options *given)
{
	if (given->every[OPT_KEY].count > 1)
		return locate_several(given);

	const char *path =
		has_option(given, OPT_KEY) ? given->value[OPT_KEY] : environment("UE_KEY_FILE");

	if (path == NULL && environment("UE_KEY") == NULL)
		die_of_usage("no key is given\nhint: give -k FILE, or set UE_KEY_FILE or UE_KEY");
	if (!has_option(given, OPT_KEY) && path != NULL && environment("UE_KEY") != NULL)
		die_of_usage("both UE_KEY_FILE and UE_KEY are set\nhint: unset one, or give -k FILE");
	if (path != NULL &&
		(strstr(path, SECRET_KEY_PREFIX) != NULL || strstr(path, WRITER_KEY_PREFIX) != NULL))
		die_of_usage("UE_KEY_FILE holds a key, not a file's name\nhint: put keys in UE_KEY");
	return (keyfile){
		.path = path, .name = path != NULL ? path : "UE_KEY", .filters = filters_from(given)};
}

const char *
staging_mark(const ue_secret_key *key)
{
	return format_text("# staged: %s", ue_key_to_text(ue_secret_key_name(key)).id);
}

const char *
backup_mark(const ue_secret_key *key)
{
	return format_text(BACKUP_MARK_PREFIX "%s", ue_key_to_text(ue_secret_key_name(key)).id);
}

/* No digit of a key is a "#", so looking for one tells nothing about a key. */
static text
backup_marks_in(ue_bytes content)
{
	const size_t size = strlen(BACKUP_MARK_PREFIX) + (size_t) 2 * UE_KEY_ID_BYTES;
	const char *end = (const char *) content.data + content.size;
	text marks = {0};

	for (const char *at = content.data; (at = memchr(at, '#', (size_t) (end - at))) != NULL; at++)
		if ((size_t) (end - at) >= size &&
			strncmp(at, BACKUP_MARK_PREFIX, strlen(BACKUP_MARK_PREFIX)) == 0)
			text_append_format(&marks, "%.*s", (int) size, at);
	return marks;
}

void
keyfile_parse(keyfile *file, ue_bytes content)
{
	handles *parsed = handles_new();

	if (ue_file_kind(content) == UE_KIND_WRITER_KEY)
		die("%s is a writer's key, not a secret key\n"
			"hint: it can only encrypt, with \"ue encrypt -p\"",
			file->name);
	check(ue_keyset_parse(&parsed->keys, content), file->name);
	file->keys = parsed->keys;
	file->backup_marks = backup_marks_in(content);
}

text
keyfile_read(keyfile *file)
{
	text content = {0};

	if (file->path != NULL)
		content = read_file(file->path, "key file", UE_MAX_KEYSET_TEXT_BYTES);
	else
		text_append_string(&content, environment("UE_KEY"));
	file->is_wrapped = unwrap_if_wrapped(&content, file->filters, file->name);
	keyfile_parse(file, text_bytes(content));
	return content;
}

void
keyfile_warn_if_exposed(const keyfile *file)
{
	static const char *last_checked;
	struct stat status;

	if (file->path == last_checked || stat(file->path, &status) != 0 || !S_ISREG(status.st_mode))
		return;
	last_checked = file->path;
	if ((status.st_mode & (file->is_wrapped ? 022 : 066)) != 0)
		warn_user("other users can %s the key file %s\nhint: chmod 600 %s",
				  (status.st_mode & 044) != 0 && !file->is_wrapped ? "read" : "change", file->path,
				  shell_word(file->path));
	if (!file->is_wrapped && file->filters.unwrap != NULL)
		warn_user("%s is not wrapped, and stays clear until it is next changed", file->path);
}

static text
read_durably(keyfile *file)
{
	text content = keyfile_read(file);

	if (file->path != NULL)
	{
		keyfile_warn_if_exposed(file);
		path_sync(file->path);
	}
	return content;
}

/* Each is unwrapped and checked by itself, so that an error names the file that is at fault. */
static text
read_several(keyfile *all, const option_list *paths)
{
	text joined = {0};

	for (size_t i = 0; i < paths->count && joined.size <= UE_MAX_KEYSET_TEXT_BYTES; i++)
	{
		keyfile one = {.path = paths->at[i], .name = paths->at[i], .filters = all->filters};
		text content = read_durably(&one);

		text_append(&joined, content.data, content.size);
		text_append_string(&joined, "\n");
		text_free(&content);
	}
	keyfile_parse(all, text_bytes(joined));
	return joined;
}

keyfile
keyfile_load(const options *given)
{
	keyfile file = keyfile_locate(given);
	text content =
		file.is_several_files ? read_several(&file, &given->every[OPT_KEY]) : read_durably(&file);

	text_free(&content);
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
	if (!ue_same_keyring(key_name_at(file->keys, 0), ue_secret_key_name(last)))
		return keyfile_newest(file);
	return last;
}

keyring_list
keyfile_keyrings(const keyfile *file)
{
	keyring_list found = {0};

	/* A key set is in the order of its keyrings. */
	for (size_t i = 0; i < ue_keyset_count(file->keys); i++)
	{
		const ue_key_name *key = key_name_at(file->keys, i);

		if (i == 0 || !ue_same_keyring(key_name_at(file->keys, i - 1), key))
			*ARRAY_ADD(found.at, found.count) = format_text("%s", ue_key_to_text(key).keyring);
	}
	return found;
}

bool
keyfile_is_staged(const keyfile *file, const ue_secret_key *key)
{
	const ue_secret_key *ours = ue_keyset_find(file->keys, ue_secret_key_name(key));

	return ours != NULL && ue_secret_key_is_staged(ours);
}

bool
keyfile_awaits_backup(const keyfile *file, const ue_secret_key *key)
{
	return keyfile_is_staged(file, key) && file->backup_marks.size > 0 &&
		   strstr(file->backup_marks.data, backup_mark(key)) != NULL;
}

const ue_secret_key *
keyfile_find(const keyfile *file, const char *key_id)
{
	for (size_t i = 0; i < ue_keyset_count(file->keys); i++)
		if (strcmp(ue_key_to_text(key_name_at(file->keys, i)).id, key_id) == 0)
			return ue_keyset_at(file->keys, i);
	return NULL;
}

const ue_secret_key *
keyfile_for_writing(const keyfile *file)
{
	const ue_secret_key *key;

	check(ue_keyset_for_writing(&key, file->keys), file->name);
	return key;
}

handles *
public_key_of(const ue_secret_key *key)
{
	handles *made = handles_new();

	check(ue_pubkey(&made->buffer, key), NULL);
	return made;
}

handles *
writer_key_of(const ue_secret_key *key)
{
	handles *made = handles_new();

	check(ue_writer_key(&made->buffer, key), NULL);
	return made;
}

keyfile
keyfile_reload(const keyfile *file, const options *given)
{
	return keyfile_is_file(file) ? keyfile_load(given) : *file;
}

bool
keyfile_is_file(const keyfile *file)
{
	struct stat status;

	return file->path != NULL && (stat(file->path, &status) != 0 || !S_ISFIFO(status.st_mode));
}

handles *
keyfile_handles(const keyfile *file, const ue_secret_key *writes_under)
{
	handles *made = writes_under != NULL ? writer_key_of(writes_under) : handles_new();

	if (writes_under != NULL)
		handles_make_encryptor(made);
	check(ue_decryptor_new(&made->decryptor, file->keys), NULL);
	return made;
}
