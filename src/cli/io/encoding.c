#include <string.h>

#include "encoding.h"

const char *
utf16_form(ue_bytes start)
{
	const uint8_t *b = start.data;

	if (start.size < 2)
		return NULL;
	if ((b[0] == 0xff && b[1] == 0xfe) || (b[0] != 0 && b[1] == 0))
		return "UTF-16LE";
	return (b[0] == 0xfe && b[1] == 0xff) || (b[0] == 0 && b[1] != 0) ? "UTF-16BE" : NULL;
}

/* Every digit of a key takes the first branch. */
static size_t
put_utf8(char *out, unsigned unit)
{
	if (unit < 0x80 || (unit >= 0xd800 && unit < 0xe000))
	{
		out[0] = (char) (unit < 0x80 ? unit : '?');
		return 1;
	}

	size_t size = unit < 0x800 ? 2 : 3;

	for (size_t i = size - 1; i > 0; i--, unit >>= 6)
		out[i] = (char) (0x80 | (unit & 0x3f));
	out[0] = (char) ((size == 2 ? 0xc0 : 0xe0) | unit);
	return size;
}

void
narrow_utf16(text *content)
{
	const char *form = utf16_form(text_bytes(*content));

	if (form == NULL)
		return;

	const uint8_t *wide = (const uint8_t *) content->data;
	size_t high = strcmp(form, "UTF-16LE") == 0 ? 1 : 0;
	text narrow = {memory_new(content->size / 2 * 3 + 2), 0};

	for (size_t i = 0; i + 1 < content->size; i += 2)
		narrow.size += put_utf8(narrow.data + narrow.size,
								(unsigned) wide[i + high] << 8 | wide[i + 1 - high]);
	/* Half a character shows that the file is cut off, and must not vanish. */
	if (content->size % 2 != 0 && wide[content->size - 1] > ' ')
		narrow.data[narrow.size++] = '?';
	text_free(content);
	*content = narrow;
}

/* The length of the well-formed sequence at the start (Unicode, table 3-7), or 0. */
static size_t
sequence_length(const uint8_t *b, size_t left)
{
	size_t length = b[0] >= 0xf0 ? 4 : b[0] >= 0xe0 ? 3 : 2;
	uint8_t least = b[0] == 0xe0 ? 0xa0 : b[0] == 0xf0 ? 0x90 : 0x80;
	uint8_t most = b[0] == 0xed ? 0x9f : b[0] == 0xf4 ? 0x8f : 0xbf;

	if (b[0] < 0xc2 || b[0] > 0xf4 || left < length || b[1] < least || b[1] > most)
		return 0;
	for (size_t i = 2; i < length; i++)
		if ((b[i] & 0xc0) != 0x80)
			return 0;
	return length;
}

bool
is_text(ue_bytes bytes)
{
	const uint8_t *b = bytes.data;

	for (size_t i = 0; i < bytes.size;)
	{
		size_t length = b[i] < 0x80 ? b[i] != 0 : sequence_length(b + i, bytes.size - i);

		if (length == 0)
			return false;
		i += length;
	}
	return true;
}
