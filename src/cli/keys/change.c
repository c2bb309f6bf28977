#include <stdlib.h>
#include <string.h>

#include "change.h"
#include "io/file.h"
#include "macs.h"
#include "tagging.h"

/* A key's line starts with this many characters that spell its public name. */
#define PUBLIC_CHARACTERS (sizeof SECRET_KEY_PREFIX - 1 + 44)

static const char heading[] =
	"# ue secret keys, one for each epoch. Keep a backup: nothing else opens the data.\n";

static const char *
why_fixed(const keyfile *file)
{
	const char *obstacle;

	if (file->is_several_files)
		return "ue changes no key file when -k is given more than once\n"
			   "hint: to change a key file, give that file alone";
	if (!keyfile_is_file(file))
		return format_text("the keys come from %s, which ue cannot change\nhint: do that in a key "
						   "file (-k FILE), and store the file in the secret manager",
						   file->path == NULL ? "UE_KEY" : "a pipe");
	if ((file->filters.wrap == NULL) != (file->filters.unwrap == NULL))
		return "a wrapped key file is never written clear, so changing it needs a command to "
			   "wrap it, and one to unwrap it as a check\n"
			   "hint: set both UE_WRAP and UE_UNWRAP, or give both --wrap and --unwrap";
	obstacle = path_why_fixed(file->path);
	return obstacle != NULL ? format_text("%s: %s", file->path, obstacle) : NULL;
}

void
keyfile_require_changeable(const keyfile *file, const char *action)
{
	if (why_fixed(file) != NULL)
		die("cannot %s: %s", action, why_fixed(file));
}

/* To other commands it means standard output, where keys do not belong. */
static void
refuse_dash(const char *path, const char *option)
{
	if (path != NULL && (strcmp(path, "-") == 0 || path[0] == 0))
		die_of_usage("%s needs a file's name: ue writes no secret key to standard output", option);
}

static handles *
line_of(ue_bytes key)
{
	handles *line = handles_new();

	check(ue_to_text(&line->buffer, key), NULL);
	return line;
}

/* The user's comments and line endings stay as they are. */
static void
append_line(text *content, const char *line)
{
	if (content->size == 0)
		text_append_string(content, heading);

	const char *last = memrchr(content->data, '\n', content->size);
	const char *ending = last != NULL && last > content->data && last[-1] == '\r' ? "\r\n" : "\n";

	if (content->data[content->size - 1] != '\n')
		text_append_string(content, ending);
	text_append_string(content, line);
	text_append_string(content, ending);
}

static void
append_key(text *content, ue_bytes key)
{
	handles *line = line_of(key);

	append_line(content, (const char *) line->buffer.data);
	memory_free(line);
}

/* What gets written is first read back as every later command will read it. */
static void
save(keyfile *file, const locked_path *target, text *content, size_t expected_keys)
{
	keyfile_parse(file, text_bytes(*content));
	if (ue_keyset_count(file->keys) != expected_keys)
		die("could not edit %s without losing a key; it is unchanged", file->name);
	if (file->filters.wrap != NULL)
		wrap(content, file->filters, file->name);
	path_write(target, text_bytes(*content), 0600);
	text_free(content);
}

void
keyfile_create(keyfile *file, ue_suite suite, bool searchable)
{
	refuse_dash(file->path, "-k");
	keyfile_require_changeable(file, "make a keyring");

	locked_path *target = path_lock(file->path);
	handles *key = handles_new();
	text content = {0};

	if (target->exists)
		die("%s exists, and ue never overwrites a key file\nhint: choose another name, or add an "
			"epoch with \"ue next -k %s\"",
			file->path, shell_word(file->path));
	check((searchable ? ue_keygen_searchable : ue_keygen)(&key->buffer, suite), NULL);
	append_key(&content, ue_view(key->buffer));
	save(file, target, &content, 1);
	memory_free(target);
}

ue_suite
keyfile_next_suite(const keyfile *file, ue_suite asked)
{
	if (arithmetic_of(asked) == UE_SUITE_DEFAULT)
		asked |= ue_secret_key_name(keyfile_last(file))->suite;
	return has_authenticated_key(file) ? asked | UE_SUITE_AUTHENTICATED : asked;
}

void
warn_of_new_suite(ue_suite from, ue_suite to)
{
	if (ue_suite_strength(to) < ue_suite_strength(from))
		warn_user("%s is a lower security level than the keyring's %s, and a rotation takes "
				  "every value down to that level: the best known attack takes 2^%u steps, and not "
				  "2^%u\n"
				  "hint: the way back is to add a further epoch with --suite %s",
				  ue_suite_name(to), ue_suite_name(from), ue_suite_strength(to),
				  ue_suite_strength(from), ue_suite_name(from));
	if (is_module_suite(from) != is_module_suite(to))
		note("No token leads from %s to %s, so \"ue rotate\" encrypts each value anew on this "
			 "machine. Every reader of the key file needs ue 1.2 or later.",
			 ue_suite_name(from), ue_suite_name(to));
}

size_t
keyfile_add_epoch(keyfile *file, new_epoch wanted)
{
	keyfile_require_changeable(file, "add an epoch");

	locked_path *target = path_lock(file->path);
	text content = keyfile_read(file);
	const ue_key_name *last = ue_secret_key_name(keyfile_last(file));
	size_t chain_before = longest_chain(file);
	handles *key = handles_new();

	keyfile_warn_if_exposed(file);
	if (wanted.after != NULL && !ue_same_keyring(wanted.after, last))
		die("%s has been replaced by another keyring's file meanwhile", file->path);

	ue_suite suite = keyfile_next_suite(file, wanted.suite);

	if (wanted.after == NULL || wanted.always || last->epoch <= wanted.after->epoch ||
		ue_authenticates(suite) != ue_authenticates(last->suite))
	{
		warn_of_new_suite(last->suite, suite);
		if (wanted.new_tags && !wanted.searchable)
			require_tags_to_change(file);
		check(ue_keyset_next_key(&key->buffer, file->keys, suite,
								 (wanted.searchable ? UE_NEXT_SEARCH : 0) |
									 (wanted.new_tags ? UE_NEXT_NEW_TAGS : 0)),
			  file->name);
		check(ue_keyset_load(&key->keys, ue_view(key->buffer)), NULL);
		if (wanted.staged || wanted.awaits_backup)
			append_line(&content, staging_mark(ue_keyset_at(key->keys, 0)));
		if (wanted.awaits_backup)
			append_line(&content, backup_mark(ue_keyset_at(key->keys, 0)));
		append_key(&content, ue_view(key->buffer));
		save(file, target, &content, ue_keyset_count(file->keys) + 1);
	}
	else
		path_sync(file->path);
	text_free(&content);
	memory_free(target);
	return chain_before;
}

static bool
has_lost(const keyfile *file, const ue_secret_key *key)
{
	const ue_key_name *name = ue_secret_key_name(key);
	const ue_key_name *last = ue_secret_key_name(keyfile_last(file));

	return ue_same_keyring(last, name) && last->epoch <= name->epoch &&
		   ue_keyset_find(file->keys, name) == NULL;
}

bool
keyfile_put_back(const keyfile *loaded, const ue_secret_key *key)
{
	keyfile file = *loaded;

	if (!has_lost(&file, key))
		return false;
	keyfile_require_changeable(&file, "put back the key that the values are now under");

	locked_path *target = path_lock(file.path);
	text content = keyfile_read(&file);

	if (has_lost(&file, key))
	{
		append_key(&content, ue_secret_key_bytes(key));
		save(&file, target, &content, ue_keyset_count(file.keys) + 1);
	}
	text_free(&content);
	memory_free(target);
	return true;
}

/* A mark or a key's line.  It is found by its public start, so that no comparison reads a seed. */
typedef struct part
{
	const char *start;
	size_t size;
} part;

typedef struct part_list
{
	part *at;
	size_t count;
} part_list;

static void
add_marks(part_list *parts, const ue_secret_key *key)
{
	const char *staging = staging_mark(key);
	const char *backup = backup_mark(key);

	*ARRAY_ADD(parts->at, parts->count) = (part){staging, strlen(staging)};
	*ARRAY_ADD(parts->at, parts->count) = (part){backup, strlen(backup)};
}

static void
add_key_line(part_list *parts, const ue_secret_key *key)
{
	handles *line = line_of(ue_secret_key_bytes(key));

	*ARRAY_ADD(parts->at, parts->count) =
		(part){format_text("%.*s", (int) PUBLIC_CHARACTERS, (const char *) line->buffer.data),
			   line->buffer.size};
	memory_free(line);
}

static int
compare_text_with_part(const void *at, const void *listed)
{
	const char *start = ((const part *) listed)->start;

	return strncmp(at, start, strlen(start));
}

static int
compare_parts(const void *a, const void *b)
{
	return compare_text_with_part(((const part *) a)->start, b);
}

/* 0 if none starts here.  No digit is "#", "-" or a blank, so these tests tell nothing of a key. */
static size_t
size_of_part_at(const char *at, const char *end, part_list sorted)
{
	const size_t dash = strlen("UE");
	bool may_start = *at == '#' || ((size_t) (end - at) > dash && at[dash] == '-');
	const part *found =
		may_start ? bsearch(at, sorted.at, sorted.count, sizeof(part), compare_text_with_part)
				  : NULL;

	if (found == NULL)
		return 0;

	size_t size = strlen(found->start);

	/* A comment may quote only the start of a key. */
	while (size < found->size && (unsigned char) at[size] > ' ')
		size++;
	return size;
}

/* Each goes with its line's ending, if it is a line of its own. */
static void
remove_parts(text *content, part_list parts)
{
	const char *end = content->data + content->size;
	char *kept = content->data;

	if (parts.count == 0)
		return;
	qsort(parts.at, parts.count, sizeof(part), compare_parts);
	for (const char *at = content->data; at < end;)
	{
		size_t size = size_of_part_at(at, end, parts);
		bool is_mark = *at == '#';

		if (size == 0)
		{
			*kept++ = *at++;
			continue;
		}
		at += size;
		/* What the user wrote after a mark must stay a comment. */
		if (is_mark && strchr("\r\n", at[strspn(at, " \t")]) == NULL)
			*kept++ = '#';
		else if (kept == content->data || kept[-1] == '\n')
			at += strspn(at, "\r\n");
	}
	*kept = 0;
	content->size = (size_t) (kept - content->data);
}

static bool
is_staged_up_to(const keyfile *file, size_t index, const ue_key_name *published)
{
	const ue_key_name *key = key_name_at(file->keys, index);

	return ue_secret_key_is_staged(ue_keyset_at(file->keys, index)) &&
		   ue_same_keyring(key, published) &&
		   (key->epoch < published->epoch || ue_same_key(key, published));
}

void
keyfile_unstage(const keyfile *loaded, const ue_key_name *published)
{
	keyfile file = *loaded;
	bool any = false;

	for (size_t i = 0; i < ue_keyset_count(file.keys); i++)
		any = any || is_staged_up_to(&file, i, published);
	if (!any)
		return;

	const char *obstacle = why_fixed(&file);

	if (file.is_several_files)
		warn_user("epoch %u is published here, but stays marked as staged, since -k is given more "
				  "than once\n"
				  "hint: that is right for a restored copy; for the live database, run "
				  "\"ue publish\" with the key file alone",
				  published->epoch);
	else if (obstacle != NULL)
		warn_user("epoch %u is published, but stays marked as staged: %s", published->epoch,
				  obstacle);
	if (obstacle != NULL)
		return;

	locked_path *target = path_lock(file.path);
	text content = keyfile_read(&file);
	part_list marks = {0};

	for (size_t i = 0; i < ue_keyset_count(file.keys); i++)
		if (is_staged_up_to(&file, i, published))
			add_marks(&marks, ue_keyset_at(file.keys, i));
	remove_parts(&content, marks);
	save(&file, target, &content, ue_keyset_count(file.keys));
	memory_free(target);
	note("Writers may now use epoch %u. If a writer has a copy of %s, copy the file to that "
		 "writer again.",
		 published->epoch, file.name);
}

static bool
is_retired(const ue_secret_key *key, const ue_key_name *current)
{
	const ue_key_name *name = ue_secret_key_name(key);

	return ue_same_keyring(name, current) && name->epoch <= current->epoch &&
		   !ue_same_key(name, current);
}

static keyfile
archive_of(const keyfile *file, const char *path)
{
	return (keyfile){.path = path, .name = path, .filters = file->filters};
}

keyfile
keyfile_check_archive(const keyfile *file, const char *archive)
{
	struct stat ours;
	struct stat theirs;
	keyfile other = archive_of(file, archive);

	refuse_dash(archive, "--archive");
	keyfile_require_changeable(file, "archive the old keys");
	keyfile_require_changeable(&other, "archive the old keys");
	if (stat(archive, &theirs) != 0)
		return other;
	if (stat(file->path, &ours) == 0 && ours.st_dev == theirs.st_dev &&
		ours.st_ino == theirs.st_ino)
		die_of_usage("the archive and the key file must be different files");

	text content = theirs.st_size > 0 ? keyfile_read(&other) : (text){0};

	text_free(&content);
	return other;
}

static void
copy_to_archive(const keyfile *file, const ue_key_name *current, const char *path)
{
	const ue_keyset *keys = file->keys;
	locked_path *target = path_lock(path);
	keyfile archive = archive_of(file, path);
	text content =
		target->exists && target->status.st_size > 0 ? keyfile_read(&archive) : (text){0};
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
	part_list retired = {0};
	size_t moved = 0;

	/* A kill between the two writes leaves the keys in both files. */
	copy_to_archive(file, current, archive);

	locked_path *target = path_lock(file->path);
	text content = keyfile_read(file);

	for (size_t i = 0; i < ue_keyset_count(archived); i++)
	{
		const ue_secret_key *key = ue_keyset_at(archived, i);

		if (is_retired(key, current) && ue_keyset_find(file->keys, ue_secret_key_name(key)) != NULL)
		{
			add_marks(&retired, key);
			add_key_line(&retired, key);
			moved++;
		}
	}
	remove_parts(&content, retired);
	if (moved > 0)
		save(file, target, &content, ue_keyset_count(file->keys) - moved);
	memory_free(target);
	return moved;
}
