#include <regex.h>
#include <string.h>

#include "doubts.h"
#include "io/lines.h"

#define MAX_TYPED_BYTES 64

#define HEX4 "[0-9a-fA-F]{4}"

/* The first pattern that matches decides.  One without a phrase is how PostgreSQL writes it. */
static const struct
{
	const char *pattern;
	const char *phrase;
} forms[] = {
	{"^(0|-?[1-9][0-9]*|[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12})$", NULL},
	{"^([ \t]|\xC2\xA0)|([ \t\r\n]|\xC2\xA0)$", "has blanks around it, which a typed column drops"},
	{"^[{]?(" HEX4 "-?){7}" HEX4 "[}]?$",
	 "is a UUID, which a uuid column gives back in lower case and with hyphens"},
	{"^([+]|-?0)[0-9]+([.][0-9]*)?$|^-0$",
	 "has a leading zero or plus, which a number column drops"},
	{"^[-+]?([0-9]+[.]0*|[.][0-9]+|[0-9.]+[eE][-+][0-9]+)$",
	 "is a number in a form that a number column would change"},
	{"^[0-9]{1,4}[/.][0-9]{1,2}[/.][0-9]{4}|^[0-9]{4}/[0-9]{1,2}/|^[0-9]{4}-[0-9-]{5}T[0-9]",
	 "is a date or time in a form that such a column would change"},
};

#define N_FORMS (sizeof forms / sizeof forms[0])

const char *
context_may_change(ue_bytes context)
{
	static regex_t compiled[N_FORMS];
	static size_t n_compiled;
	char word[MAX_TYPED_BYTES + 1] = {0};
	size_t head = context.size < MAX_TYPED_BYTES ? context.size : MAX_TYPED_BYTES - 2;

	for (; n_compiled < N_FORMS; n_compiled++)
		if (regcomp(&compiled[n_compiled], forms[n_compiled].pattern, REG_EXTENDED | REG_NOSUB) !=
			0)
			die("out of memory");
	/* Of a long one, only the two ends matter. */
	memcpy(word, context.data, head);
	if (head < context.size)
		memcpy(word + head, (const char *) context.data + context.size - 2, 2);
	for (size_t i = 0; i < N_FORMS; i++)
		if (regexec(&compiled[i], word, 0, NULL, 0) == 0)
			return forms[i].phrase;
	return NULL;
}

static bool
starts_with(ue_bytes value, const char *prefix)
{
	return memcmp(value.data, prefix, strlen(prefix)) == 0;
}

/* With the no-break, ideographic and zero-width spaces, and the byte order mark. */
static const char *const blanks[] = {" ",           "\t",           "\r",           "\n",
									 "\xC2\xA0",    "\xE2\x80\xAF", "\xE3\x80\x80", "\xE2\x80\x8B",
									 "\xEF\xBB\xBF"};

/* Of the blank that the bytes start with, or end with; 0 if there is none. */
static size_t
size_of_blank(const char *bytes, size_t size, bool at_end)
{
	for (size_t i = 0; i < sizeof blanks / sizeof blanks[0]; i++)
	{
		size_t length = strlen(blanks[i]);

		if (length <= size &&
			memcmp(at_end ? bytes + size - length : bytes, blanks[i], length) == 0)
			return length;
	}
	return 0;
}

bool
has_blanks_around(ue_bytes value)
{
	return size_of_blank(value.data, value.size, false) > 0 ||
		   size_of_blank(value.data, value.size, true) > 0;
}

bool
has_blanks_before_quote(ue_bytes cell)
{
	const char *bytes = cell.data;
	size_t at = 0;

	for (size_t blank; (blank = size_of_blank(bytes + at, cell.size - at, false)) > 0;)
		at += blank;
	return at > 0 && at < cell.size && bytes[at] == '"';
}

void
warn_of_blanks_in_term(ue_bytes term)
{
	if (term.size > 0 && ((const char *) term.data)[term.size - 1] == '\n')
		warn_user("the input ends in a line break, and the line break changes the tag\n"
				  "hint: if the line break is not part of the value, use printf %%s in place of "
				  "echo");
	else if (has_blanks_around(term))
		warn_user("the input " BLANK_CHANGES_TAG);
}

bool
is_ciphertext_already(ue_bytes value)
{
	ue_info header;

	if (value.size < MIN_CIPHERTEXT_BYTES)
		return false;
	return memmem(value.data, MAX_TYPED_BYTES, "ue-ciphertext:", strlen("ue-ciphertext:")) !=
			   NULL ||
		   starts_with(value, "\\xf57504") ||
		   ue_inspect(&header, UE_KIND_CIPHERTEXT, value) == UE_OK;
}
