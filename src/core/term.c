#include <utf8proc.h>

#include "term.h"

static const char folding_suffix[] = ":casefold";

#define SUFFIX_BYTES (sizeof folding_suffix - 1)

static bool
asks_for_folding(ue_bytes label)
{
	return label.size >= SUFFIX_BYTES &&
		   memcmp((const char *) label.data + label.size - SUFFIX_BYTES, folding_suffix,
				  SUFFIX_BYTES) == 0;
}

bool
label_is_valid(ue_bytes label)
{
	const uint8_t *name = label.data;
	size_t name_size = label.size - (asks_for_folding(label) ? SUFFIX_BYTES : 0);

	if (label.size == 0 || label.size > UE_MAX_LABEL_BYTES)
		return false;
	for (size_t i = 0; i < name_size; i++)
		if (name[i] < ' ' || name[i] > '~' || name[i] == ':')
			return false;
	return true;
}

static ue_result
check_text(term *t)
{
	const uint8_t *text = t->bytes.data;
	utf8proc_ssize_t left = (utf8proc_ssize_t) t->bytes.size;
	bool any_unassigned = false;

	while (left > 0)
	{
		utf8proc_int32_t point;
		utf8proc_ssize_t size = utf8proc_iterate(text, left, &point);

		if (size < 0)
			return FAIL(UE_ERR_ARGUMENT, "the value is not UTF-8, which a :casefold label needs");
		any_unassigned = any_unassigned || utf8proc_category(point) == UTF8PROC_CATEGORY_CN;
		text += size;
		left -= size;
	}
	t->is_too_new = any_unassigned;
	if (any_unassigned)
		return FAIL(UE_ERR_ARGUMENT,
					"the value has a code point that Unicode %s has not assigned, so a :casefold "
					"label cannot take it",
					utf8proc_unicode_version());
	return UE_OK;
}

/* utf8proc_map(), but in memory that gets wiped. */
static ue_result
map(term *t, utf8proc_option_t options)
{
	utf8proc_ssize_t size = (utf8proc_ssize_t) t->bytes.size;
	utf8proc_ssize_t needed = size;
	utf8proc_ssize_t room = -1;
	ue_buffer points = {0};

	while (needed > room)
	{
		room = needed;
		ue_buffer_free(&points);
		TRY(buffer_allocate(&points, (size_t) room * sizeof(utf8proc_int32_t)));
		needed = utf8proc_decompose(t->bytes.data, size, (void *) points.data, room, options);
	}
	size = needed < 0 ? needed : utf8proc_reencode((void *) points.data, needed, options);
	ue_buffer_free(&t->folded);
	t->folded = points;
	t->bytes = (ue_bytes){points.data, (size_t) size};
	return size < 0 ? FAIL(UE_ERR_ARGUMENT, "utf8proc could not fold the value") : UE_OK;
}

static bool
is_ascii(ue_bytes text)
{
	uint8_t bits = 0;

	for (size_t i = 0; i < text.size; i++)
		bits |= ((const uint8_t *) text.data)[i];
	return bits < 0x80;
}

/* This is all that the passes would do to ASCII, and takes a fraction of their time. */
static ue_result
fold_ascii(term *t)
{
	const uint8_t *text = t->bytes.data;

	TRY(buffer_allocate(&t->folded, t->bytes.size));
	for (size_t i = 0; i < t->bytes.size; i++)
		t->folded.data[i] = (uint8_t) (text[i] | (text[i] - (unsigned) 'A' < 26) << 5);
	t->bytes = ue_view(t->folded);
	return UE_OK;
}

ue_result
term_of(term *t, ue_bytes label, ue_bytes value)
{
	/* Unicode's D146.  Fewer passes, with the options combined, order some marks otherwise. */
	static const utf8proc_option_t passes[] = {
		UTF8PROC_DECOMPOSE, UTF8PROC_CASEFOLD, UTF8PROC_DECOMPOSE | UTF8PROC_COMPAT,
		UTF8PROC_CASEFOLD, UTF8PROC_DECOMPOSE | UTF8PROC_COMPAT};

	*t = (term){.bytes = value};
	if (!label_is_valid(label))
		return FAIL(
			UE_ERR_ARGUMENT,
			"a label has 1 to %d printable ASCII characters, and no colon except in a final "
			"\":casefold\"",
			UE_MAX_LABEL_BYTES);
	if (!asks_for_folding(label))
		return UE_OK;
	if (value.size > UE_MAX_FOLDED_BYTES)
		return FAIL(UE_ERR_TOO_LARGE,
					"the value has %zu bytes, and the limit is %d under a :casefold label",
					value.size, UE_MAX_FOLDED_BYTES);
	if (is_ascii(value))
		return fold_ascii(t);
	TRY(check_text(t));
	for (size_t i = 0; i < COUNT_OF(passes); i++)
		TRY(map(t, passes[i]));
	return UE_OK;
}
