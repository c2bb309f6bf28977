#include <errno.h>
#include <fcntl.h>
#include <openssl/crypto.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "descriptor.h"
#include "encoding.h"
#include "input.h"
#include "lines.h"

#define READ_BYTES ((size_t) 1 << 16)

bool
read_at_most(text *content, int fd, const char *name, size_t limit)
{
	struct stat status;
	ssize_t got = 1;

	*content = (text){0};
	if (fstat(fd, &status) == 0 && S_ISREG(status.st_mode))
	{
		off_t left = status.st_size - lseek(fd, 0, SEEK_CUR);

		if (left > (off_t) limit)
			return false;
		content->data = memory_new((left > 0 ? (size_t) left : 0) + READ_BYTES + 1);
	}
	while (got != 0 && content->size <= limit)
	{
		content->data = memory_resize(content->data, content->size + READ_BYTES + 1);
		got = read_some(fd, content->data + content->size, READ_BYTES);
		if (got < 0)
			die("could not read %s: %s", name, strerror(errno));
		content->size += (size_t) got;
	}
	return content->size <= limit;
}

text
read_file(const char *path, const char *what, size_t limit)
{
	const char *name = path != NULL ? path : "standard input";
	int fd = path != NULL ? open(path, O_RDONLY | O_CLOEXEC) : STDIN_FILENO;
	text content;

	if (fd < 0)
		die("could not open the %s %s: %s", what, path, strerror(errno));
	if (!read_at_most(&content, fd, name, limit))
		die("%s is too large for a %s: the limit is %zu bytes", name, what, limit);
	if (path != NULL)
		close(fd);
	return content;
}

handles *
read_object(const char *path, ue_kind kind)
{
	/* The largest token is 339 MB as text, and twice that as UTF-16. */
	size_t limit = kind == UE_KIND_TOKEN ? 2 * UE_MAX_TEXT_BYTES : UE_MAX_KEYSET_TEXT_BYTES;
	text content = read_file(path, ue_kind_name(kind), limit);
	handles *object = handles_new();

	if (foreign_format(text_bytes(content)) != NULL)
		die("%s is %s, not a %s", path, foreign_format(text_bytes(content)), ue_kind_name(kind));
	narrow_utf16(&content);
	check(ue_from_text(&object->buffer, kind, text_bytes(content)), path);
	text_free(&content);
	return object;
}

/* COPY's text format doubles the backslash. */
ue_result
parse_ciphertext(ue_buffer *ciphertext, ue_bytes form)
{
	ue_bytes bare = trimmed(form);
	const char *at = bare.data;
	size_t start = bare.size > 2 && at[0] == '\\' ? 1 + (at[1] == '\\') : 0;

	if (start == 0 || at[start++] != 'x' || (bare.size - start) % 2 != 0)
		return ue_from_text(ciphertext, UE_KIND_CIPHERTEXT, form);

	size_t size = (bare.size - start) / 2;
	uint8_t *bytes = memory_new(size + 1);
	handles *as_text = handles_new();
	int digits = 0;

	for (size_t i = 0; i < size && digits >= 0; i++)
	{
		int high = OPENSSL_hexchar2int((unsigned char) at[start + 2 * i]);
		int low = OPENSSL_hexchar2int((unsigned char) at[start + 2 * i + 1]);

		digits = high < 0 || low < 0 ? -1 : high << 4 | low;
		bytes[i] = (uint8_t) digits;
	}

	ue_result result = digits < 0 ? UE_OK : ue_to_text(&as_text->buffer, (ue_bytes){bytes, size});

	if (result == UE_OK)
		result = ue_from_text(ciphertext, UE_KIND_CIPHERTEXT,
							  digits < 0 ? form : ue_view(as_text->buffer));
	memory_free(as_text);
	memory_free(bytes);
	return result;
}
