#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#include "export.h"
#include "io/descriptor.h"
#include "io/encoding.h"
#include "io/file.h"
#include "io/input.h"
#include "io/output.h"

/* By content, damaged or not, so that it protects every key file and not only this command's. */
static void
refuse_key_file(const locked_path *target, key_filters filters)
{
	if (!target->exists || target->status.st_size == 0 ||
		target->status.st_size > (off_t) UE_MAX_KEYSET_TEXT_BYTES)
		return;

	text content = read_file(target->path, "file", UE_MAX_KEYSET_TEXT_BYTES);
	ue_kind kind = ue_file_kind(text_bytes(content));
	bool may_be_wrapped = kind == UE_KIND_ANY &&
						  (filters.unwrap != NULL || foreign_format(text_bytes(content)) != NULL ||
						   !is_text(text_bytes(content)) || strstr(content.data, "ENC[") != NULL);

	if (may_be_wrapped || kind == UE_KIND_SECRET_KEY)
		die("%s %s secret keys, and ue never overwrites a key file\nhint: choose another name for "
			"-o",
			target->given, may_be_wrapped ? "may hold wrapped" : "holds");
	text_free(&content);
}

static bool
is_standard_output(const struct stat *status)
{
	struct stat ours;

	return fstat(STDOUT_FILENO, &ours) == 0 && ours.st_dev == status->st_dev &&
		   ours.st_ino == status->st_ino;
}

/* A shell's ">" makes the file as open as the umask allows. */
static void
make_output_private(void)
{
	struct stat status;

	if (fstat(STDOUT_FILENO, &status) == 0 && S_ISREG(status.st_mode) &&
		(status.st_mode & 077) != 0 && fchmod(STDOUT_FILENO, status.st_mode & 0700) != 0)
		die("could not keep other users from reading the output, which is a secret: %s\n"
			"hint: give -o FILE",
			strerror(errno));
}

static void
write_output(ue_bytes line, bool has_mac_keys)
{
	if (has_mac_keys)
		make_output_private();
	output_bytes(line);
}

static void
write_file(const char *path, ue_bytes line, mode_t mode, bool has_mac_keys, key_filters filters)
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

	refuse_key_file(target, filters);
	/* A token must not inherit wider permissions from the file that it replaces. */
	target->status.st_mode &= mode;
	if (target->exists && is_standard_output(&target->status))
		write_output(line, has_mac_keys);
	else
		path_write(target, line, mode);
	memory_free(target);
}

void
export_object(const options *given, const ue_buffer *object)
{
	const char *path = given->value[OPT_OUTPUT];
	handles *line = handles_new();
	ue_info info;

	check(ue_inspect(&info, UE_KIND_ANY, ue_view(*object)), NULL);

	mode_t mode = info.kind == UE_KIND_PUBLIC_KEY ? 0666 : 0600;
	bool has_mac_keys = ue_has_mac_keys(&info);

	check(ue_to_text(&line->buffer, ue_view(*object)), NULL);
	/* In place of the zero byte after the text. */
	line->buffer.data[line->buffer.size++] = '\n';
	if (path != NULL && strcmp(path, "-") != 0)
		write_file(path, ue_view(line->buffer), mode, has_mac_keys, filters_from(given));
	else if (path == NULL && isatty(STDOUT_FILENO))
		die_of_usage("the output is a line of %zu MB, and would go to the terminal\nhint: give -o "
					 "FILE, or redirect it",
					 line->buffer.size / 1000000);
	else
		write_output(ue_view(line->buffer), has_mac_keys);
}
