/* Files as people save them: in UTF-8, or in UTF-16 by a PowerShell redirect. */
#include "base.h"

/* Where a character has its high byte, or -1 if the text is not UTF-16. */
static int
high_byte_of(ue_bytes content)
{
	const uint8_t *b = content.data;

	if (content.size < 2)
		return -1;
	if ((b[0] == 0xff && b[1] == 0xfe) || (b[0] != 0 && b[1] == 0))
		return 1;
	return (b[0] == 0xfe && b[1] == 0xff) || (b[0] == 0 && b[1] != 0) ? 0 : -1;
}

static size_t
put_utf8(uint8_t *out, unsigned unit)
{
	bool is_ascii = unit < 0x80;

	/* Every digit of a key is. */
	DECLASSIFY(&is_ascii, sizeof is_ascii);
	if (is_ascii)
	{
		out[0] = (uint8_t) unit;
		return 1;
	}
	if (unit >= 0xd800 && unit < 0xe000)
	{
		out[0] = '?';
		return 1;
	}

	size_t size = unit < 0x800 ? 2 : 3;

	for (size_t i = size - 1; i > 0; i--, unit >>= 6)
		out[i] = (uint8_t) (0x80 | (unit & 0x3f));
	out[0] = (uint8_t) ((size == 2 ? 0xc0 : 0xe0) | unit);
	return size;
}

/* By hand, since a key must stay out of iconv's buffers and tables. */
static void
narrow(ue_buffer *text, ue_bytes content, int high)
{
	const uint8_t *wide = content.data;

	text->size = 0;
	for (size_t i = 0; i + 1 < content.size; i += 2)
		text->size +=
			put_utf8(text->data + text->size, (unsigned) wide[i + high] << 8 | wide[i + 1 - high]);
	/* Half a character shows that the file is cut off, and must not vanish. */
	if (content.size % 2 != 0 && wide[content.size - 1] > ' ')
		text->data[text->size++] = '?';
	text->data[text->size] = 0;
}

ue_result
ue_file_text(ue_buffer *text, ue_bytes content)
{
	int high = high_byte_of(content);

	TRY(buffer_allocate(text, high < 0 ? content.size : content.size / 2 * 3 + 1));
	if (high >= 0)
		narrow(text, content, high);
	else if (content.size > 0)
		memcpy(text->data, content.data, content.size);
	return UE_OK;
}
