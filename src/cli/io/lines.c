#include <errno.h>
#include <iconv.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "descriptor.h"
#include "encoding.h"
#include "lines.h"
#include "meter.h"

#define CHUNK_BYTES ((size_t) 1 << 16)
/* Enough to tell what kind of file it is. */
#define SIGNATURE_BYTES 24

struct line_reader
{
	int fd;
	bool at_end;
	const char *encoding; /* NULL for UTF-8 */
	iconv_t converter;
	bool converting;
	bool may_be_utf8; /* though a code page was named, and only ASCII has come so far */
	bool undecodable; /* what follows the decoded text */
	char raw[CHUNK_BYTES];
	size_t raw_size;
	/* No character takes more than four times the room in UTF-8. */
	char decoded[4 * CHUNK_BYTES];
	size_t decoded_size;
	size_t taken;
	text line;
	size_t number;
	meter progress;
	int64_t bytes_read;
};

static void
release(void *memory)
{
	line_reader *reader = memory;

	if (reader->converting)
		iconv_close(reader->converter);
}

static void
read_more(line_reader *reader)
{
	ssize_t got =
		read_some(reader->fd, reader->raw + reader->raw_size, CHUNK_BYTES - reader->raw_size);

	if (got < 0)
		die("could not read the input: %s", strerror(errno));
	reader->raw_size += (size_t) got;
	reader->bytes_read += got;
	reader->at_end = got == 0;
	meter_show(&reader->progress, reader->bytes_read);
	if (reader->at_end)
		meter_end(&reader->progress);
}

/* A code page's text is next to never valid UTF-8, and most code pages take any bytes. */
static void
warn_if_utf8(line_reader *reader)
{
	size_t first = 0;
	size_t end = reader->raw_size;

	while (first < end && (unsigned char) reader->raw[first] < 0x80)
		first++;
	/* The last character may be cut off. */
	while (!reader->at_end && end > first && (unsigned char) reader->raw[end - 1] >= 0x80)
		end--;
	if (first == end)
		return;
	reader->may_be_utf8 = false;
	if (is_text((ue_bytes){reader->raw + first, end - first}))
		warn_user("the input looks like UTF-8, and is read as %s\n"
				  "hint: if the input is UTF-8, its accents come out wrong; run this again without "
				  "--encoding",
				  reader->encoding);
}

static void
decode(line_reader *reader)
{
	char *in = reader->raw;
	char *out = reader->decoded;
	size_t room = sizeof reader->decoded;

	if (reader->may_be_utf8)
		warn_if_utf8(reader);
	if (!reader->converting)
	{
		out = mempcpy(out, in, reader->raw_size);
		reader->raw_size = 0;
	}
	else if (iconv(reader->converter, &in, &reader->raw_size, &out, &room) == (size_t) -1)
		reader->undecodable = errno == EILSEQ || (errno == EINVAL && reader->at_end);
	/* Some converters hold a character back, in case an accent follows. */
	else if (reader->at_end)
		(void) iconv(reader->converter, NULL, NULL, &out, &room);
	memmove(reader->raw, in, reader->raw_size);
	reader->decoded_size = (size_t) (out - reader->decoded);
	reader->taken = 0;
}

static bool
has_more(line_reader *reader)
{
	while (reader->taken == reader->decoded_size)
	{
		if (reader->undecodable)
			die("line %zu is not valid %s\nhint: name the file's encoding with --encoding",
				reader->number, reader->encoding);
		if (reader->at_end && reader->raw_size == 0)
			return false;
		if (!reader->at_end && reader->raw_size < CHUNK_BYTES)
			read_more(reader);
		decode(reader);
	}
	return true;
}

static void
start_converting(line_reader *reader, const char *encoding)
{
	/* A suffix such as //IGNORE would drop characters. */
	if (encoding[0] != 0 && strchr(encoding, '/') == NULL)
		reader->converter = iconv_open("UTF-8", encoding);
	reader->converting = reader->converter != NULL && (intptr_t) reader->converter != -1;
	if (!reader->converting)
		die_of_usage("unknown encoding \"%s\"\nhint: \"iconv --list\" shows the names", encoding);
	reader->encoding = encoding;
}

/* What the file says of itself goes before what the user takes it for. */
static void
choose_encoding(line_reader *reader, const char *named)
{
	ue_bytes start = {reader->raw, reader->raw_size};
	const char *marked = marked_encoding(start);
	const char *chosen = marked != NULL ? marked : named != NULL ? named : utf16_form(start);
	bool is_code_page = named != NULL && strncasecmp(named, "UTF", strlen("UTF")) != 0;

	if (foreign_format(start) != NULL)
		die("the input is %s, not text\nhint: unpack it, or export it as CSV, and pipe that in",
			foreign_format(start));
	if (marked != NULL && is_code_page)
		note("ue: the input starts with the mark of %s, so it is read as that and not as %s",
			 marked, named);
	reader->may_be_utf8 = marked == NULL && is_code_page;
	if (chosen != NULL && strcmp(chosen, "UTF-8") != 0)
		start_converting(reader, chosen);
}

line_reader *
lines_open(int fd, const char *encoding)
{
	static const char mark[] = "\xEF\xBB\xBF";
	line_reader *reader = memory_with_release(sizeof *reader, release);
	struct stat status;

	reader->fd = fd;
	reader->progress = meter_start(
		"bytes", fstat(fd, &status) == 0 && S_ISREG(status.st_mode) ? status.st_size : 0,
		isatty(STDOUT_FILENO) || isatty(fd) ? METER_SILENT : METER_TERMINAL_ONLY);
	while (reader->raw_size < SIGNATURE_BYTES && !reader->at_end)
		read_more(reader);
	choose_encoding(reader, encoding);
	decode(reader);
	if (reader->decoded_size >= strlen(mark) && memcmp(reader->decoded, mark, strlen(mark)) == 0)
		reader->taken = strlen(mark);
	return reader;
}

static void
take(line_reader *reader, size_t size)
{
	if (reader->line.size + size > MAX_LINE_BYTES)
		die("line %zu is over the limit of %zu bytes", reader->number, MAX_LINE_BYTES);
	text_append(&reader->line, reader->decoded + reader->taken, size);
	reader->taken += size;
}

ue_bytes
lines_next(line_reader *reader)
{
	char ending = 0;

	text_clear(&reader->line);
	reader->number++;
	while (ending == 0 && has_more(reader))
	{
		const char *start = reader->decoded + reader->taken;
		size_t size = reader->decoded_size - reader->taken;
		const char *feed = memchr(start, '\n', size);
		const char *end = memchr(start, '\r', feed != NULL ? (size_t) (feed - start) : size);

		end = end != NULL ? end : feed;
		if (end != NULL)
			ending = *end;
		take(reader, end != NULL ? (size_t) (end - start) + 1 : size);
	}
	if (ending == '\r' && has_more(reader) && reader->decoded[reader->taken] == '\n')
		take(reader, 1);
	if (reader->line.size > 0 && strlen(reader->line.data) != reader->line.size)
		die("line %zu has a zero byte, which text cannot hold\nhint: remove it, or name the file's "
			"encoding with --encoding",
			reader->number);
	if (!is_text(text_bytes(reader->line)))
		die("line %zu is not UTF-8 text\nhint: if the file was saved in a legacy code page, name "
			"it, as in --encoding windows-1252",
			reader->number);
	return text_bytes(reader->line);
}

size_t
lines_number(const line_reader *reader)
{
	return reader->number;
}

static bool
is_blank(char c)
{
	return c == ' ' || c == '\t' || c == '\r' || c == '\n';
}

ue_bytes
trimmed(ue_bytes line)
{
	static const char no_break_space[] = "\xC2\xA0";
	const char *start = line.data;
	size_t size = line.size;

	while (size > 0 && (is_blank(start[0]) || (size > 1 && memcmp(start, no_break_space, 2) == 0)))
	{
		size_t width = is_blank(start[0]) ? 1 : 2;

		start += width;
		size -= width;
	}
	while (size > 0 && (is_blank(start[size - 1]) ||
						(size > 1 && memcmp(start + size - 2, no_break_space, 2) == 0)))
		size -= is_blank(start[size - 1]) ? 1 : 2;
	return (ue_bytes){start, size};
}

bool
is_null_marker(ue_bytes line)
{
	return line.size == 2 && memcmp(line.data, "\\N", 2) == 0;
}
