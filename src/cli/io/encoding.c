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

typedef struct signature
{
	const char *bytes;
	size_t size;
	const char *meaning;
} signature;

#define SIGNATURE(bytes, meaning)                                                                  \
	{                                                                                              \
		bytes, sizeof(bytes) - 1, meaning                                                          \
	}

static const char *
meaning_of(ue_bytes start, const signature *known)
{
	while (known->bytes != NULL &&
		   (start.size < known->size || memcmp(start.data, known->bytes, known->size) != 0))
		known++;
	return known->meaning;
}

const char *
marked_encoding(ue_bytes start)
{
	static const signature marks[] = {
		SIGNATURE("\xEF\xBB\xBF", "UTF-8"),    SIGNATURE("\xFF\xFE\0\0", "UTF-32LE"),
		SIGNATURE("\0\0\xFE\xFF", "UTF-32BE"), SIGNATURE("\xFF\xFE", "UTF-16LE"),
		SIGNATURE("\xFE\xFF", "UTF-16BE"),     {0}};

	return meaning_of(start, marks);
}

const char *
foreign_format(ue_bytes start)
{
	static const signature formats[] = {
		SIGNATURE("\x1F\x8B", "a gzip file"),
		SIGNATURE("\x28\xB5\x2F\xFD", "a zstd file"),
		SIGNATURE("\xFD"
				  "7zXZ",
				  "an xz file"),
		SIGNATURE("BZh91AY&SY", "a bzip2 file"),
		SIGNATURE("\x04\x22\x4D\x18", "an lz4 file"),
		SIGNATURE("7z\xBC\xAF", "a 7z archive"),
		SIGNATURE("PK\3\4", "a zip archive, or a spreadsheet such as xlsx or ods"),
		SIGNATURE("\xD0\xCF\x11\xE0", "an xls spreadsheet, or another Office file"),
		SIGNATURE("PAR1\x15", "a Parquet file"),
		SIGNATURE("SQLite format 3\0", "an SQLite database"),
		SIGNATURE("PGDMP\1", "a pg_dump archive"),
		SIGNATURE("PGCOPY\n\xFF", "COPY's binary format"),
		SIGNATURE("%PDF-1.", "a PDF file"),
		SIGNATURE("age-encryption.org/", "a file encrypted with age"),
		SIGNATURE("-----BEGIN AGE ", "a file encrypted with age"),
		SIGNATURE("-----BEGIN PGP MESSAGE", "a file encrypted with gpg"),
		{0}};

	return meaning_of(start, formats);
}

void
narrow_utf16(text *content)
{
	if (utf16_form(text_bytes(*content)) == NULL)
		return;

	handles *narrow = handles_new();

	check(ue_file_text(&narrow->buffer, text_bytes(*content)), NULL);
	text_free(content);
	text_append(content, narrow->buffer.data, narrow->buffer.size);
	memory_free(narrow);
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
