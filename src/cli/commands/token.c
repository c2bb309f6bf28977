/* ue keygen, next, pubkey and token. */
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "commands.h"
#include "io/file.h"
#include "keys/keyfile.h"
#include "io/output.h"

static void
announce(const keyfile *file, const char *advice)
{
	const ue_key_name *key = ue_secret_key_name(keyfile_last(file));

	note("Wrote %s, %s, to %s.\n%s", ue_label(key).phrase, ue_suite_name(key->suite), file->path,
		 advice);
}

int
run_keygen(const options *given)
{
	keyfile file = keyfile_locate(given);

	keyfile_create(&file, option_suite(given));
	announce(&file, "Back it up now: nothing else opens the data.");
	return EXIT_SUCCESS;
}

int
run_next(const options *given)
{
	keyfile file = keyfile_locate(given);

	keyfile_add_epoch(&file, option_suite(given), NULL);
	announce(&file, "Back it up and hand it to all readers, then run \"ue rotate\".");
	return EXIT_SUCCESS;
}

/* By content, damaged or not, so that it protects every key file and not only this command's. */
static void
refuse_key_file(const locked_path *target)
{
	if (!target->exists || target->status.st_size > (off_t) UE_MAX_KEYSET_TEXT_BYTES)
		return;

	text content = file_read_text(target->path, "file", UE_MAX_KEYSET_TEXT_BYTES);
	ue_info binary;

	if (memmem(content.data, content.size, SECRET_KEY_PREFIX, strlen(SECRET_KEY_PREFIX)) != NULL ||
		ue_inspect(&binary, UE_KIND_SECRET_KEY, text_bytes(content)) == UE_OK)
		die("%s holds secret keys, and ue never overwrites a key file\nhint: choose another name "
			"for -o",
			target->given);
	text_free(&content);
}

static bool
is_standard_output(const struct stat *status)
{
	struct stat ours;

	return fstat(STDOUT_FILENO, &ours) == 0 && ours.st_dev == status->st_dev &&
		   ours.st_ino == status->st_ino;
}

static void
write_file(const char *path, ue_bytes line, mode_t mode)
{
	struct stat status;

	if (stat(path, &status) == 0 && (S_ISFIFO(status.st_mode) || S_ISCHR(status.st_mode)))
	{
		int fd = open(path, O_WRONLY | O_CLOEXEC);

		if (fd < 0 || !write_all(fd, line) || close(fd) != 0)
			die("could not write %s: %s", path, strerror(errno));
		return;
	}

	locked_path *target = path_lock(path);

	refuse_key_file(target);
	/* A token must not inherit wider permissions from the file that it replaces. */
	target->status.st_mode &= mode;
	if (target->exists && is_standard_output(&target->status))
		output_bytes(line);
	else
		path_write(target, line, mode);
	memory_free(target);
}

static void
write_object(const options *given, const ue_buffer *object, mode_t mode)
{
	const char *path = given->value[OPT_OUTPUT];
	handles *line = handles_new();

	check(ue_to_text(&line->buffer, ue_view(*object)), NULL);
	/* In place of the zero byte after the text. */
	line->buffer.data[line->buffer.size++] = '\n';
	if (path != NULL && strcmp(path, "-") != 0)
		write_file(path, ue_view(line->buffer), mode);
	else if (path == NULL && isatty(STDOUT_FILENO))
		die_of_usage("the output is a line of %zu MB, and would go to the terminal\nhint: give -o "
					 "FILE, or redirect it",
					 line->buffer.size / 1000000);
	else
		output_bytes(ue_view(line->buffer));
}

int
run_pubkey(const options *given)
{
	write_object(given, &public_key_from_options(given)->buffer, 0666);
	return EXIT_SUCCESS;
}

static const ue_secret_key *
source_key(const options *given, const keyfile *file, const ue_key_name *target)
{
	uint32_t epoch = option_number(given, OPT_FROM, 0, UINT32_MAX, 0);
	const ue_secret_key *source = NULL;

	if (!has_option(given, OPT_FROM))
	{
		ue_result result = ue_keyset_source(&source, file->keys, target);

		if (result != UE_OK && ue_keyset_count(file->keys) == 1 && !has_option(given, OPT_TO))
			die("%s has one key, and a token leads from one key to another\nhint: add an epoch "
				"with \"ue next\"",
				file->name);
		check(result, file->name);
		return source;
	}
	for (size_t i = 0; i < ue_keyset_count(file->keys); i++)
	{
		const ue_secret_key *key = ue_keyset_at(file->keys, i);

		if (ue_secret_key_name(key)->epoch == epoch && source != NULL)
			die("%s has two keys of epoch %u\nhint: give a file with only the one that is meant",
				file->name, epoch);
		if (ue_secret_key_name(key)->epoch == epoch)
			source = key;
	}
	if (source == NULL)
		die("%s has no key of epoch %u\nhint: \"ue inspect\" lists its keys; an archived one can "
			"be appended to it",
			file->name, epoch);
	return source;
}

static ue_result
make_public_token(ue_buffer *token, const options *given, const keyfile *file)
{
	ue_bytes recipient =
		ue_view(file_read_object(given->value[OPT_TO], UE_KIND_PUBLIC_KEY)->buffer);
	ue_info info;

	check(ue_inspect(&info, UE_KIND_PUBLIC_KEY, recipient), given->value[OPT_TO]);
	/* The real id is not shown, or it would get pasted in. */
	if (strcasecmp(ue_label(&info.key).id, given->value[OPT_EXPECT]) != 0)
		die("%s is not the key that --expect names\nhint: ask its owner for all %d digits of the "
			"id, by another channel; a substituted key steals or destroys the data",
			given->value[OPT_TO], 2 * UE_KEY_ID_BYTES);
	return ue_tokengen_public(token, source_key(given, file, &info.key), recipient);
}

int
run_token(const options *given)
{
	option_needs(given, OPT_TO, OPT_EXPECT);
	option_needs(given, OPT_EXPECT, OPT_TO);

	keyfile file = keyfile_load(given);
	handles *token = handles_new();

	if (has_option(given, OPT_TO))
		check(make_public_token(&token->buffer, given, &file), NULL);
	else
	{
		const ue_secret_key *target = keyfile_newest(&file);

		check(ue_tokengen(&token->buffer, source_key(given, &file, ue_secret_key_name(target)),
						  target),
			  NULL);
	}
	write_object(given, &token->buffer, 0600);
	return EXIT_SUCCESS;
}
