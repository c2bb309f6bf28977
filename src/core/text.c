/* The text forms: a prefix that names the kind, then the binary form in base64. */
#include "base64.h"
#include "format.h"

#define KEY_BYTES sizeof(stored_secret_key)
#define KEY_DIGITS (KEY_BYTES / 3 * 4)

static const char *const prefixes[] = {
	[UE_KIND_SECRET_KEY] = "UE-SECRET-KEY:",
	[UE_KIND_PUBLIC_KEY] = "ue-public-key:",
	[UE_KIND_TOKEN] = "ue-token:",
	[UE_KIND_CIPHERTEXT] = "ue-ciphertext:",
};

typedef struct cursor
{
	const uint8_t *at;
	size_t left;
	size_t line;
} cursor;

static void
advance(cursor *text, size_t count)
{
	text->at += count;
	text->left -= count;
}

static bool
take(cursor *text, const char *word)
{
	size_t length = strlen(word);

	if (text->left < length || memcmp(text->at, word, length) != 0)
		return false;
	advance(text, length);
	return true;
}

static bool
is_blank(uint8_t c)
{
	return c == ' ' || c == '\t' || c == '\r' || c == '\n';
}

/* Skips blanks, comments, and the byte order marks and no-break spaces that editors leave. */
static void
skip_filler(cursor *text)
{
	while (text->left > 0)
	{
		if (is_blank(*text->at))
		{
			text->line += *text->at == '\n';
			advance(text, 1);
		}
		else if (take(text, "#"))
		{
			while (text->left > 0 && *text->at != '\n' && *text->at != '\r')
				advance(text, 1);
		}
		else if (!take(text, "\xEF\xBB\xBF") && !take(text, "\xC2\xA0"))
			return;
	}
}

static ue_kind
take_prefix(cursor *text)
{
	for (size_t kind = UE_KIND_SECRET_KEY; kind < COUNT_OF(prefixes); kind++)
		if (take(text, prefixes[kind]))
			return (ue_kind) kind;
	return UE_KIND_ANY;
}

/* A key has a fixed length, so finding its end takes no look at its digits. */
static ue_result
read_key_line(uint8_t *out, cursor *text)
{
	ue_kind found = take_prefix(text);

	if (found != UE_KIND_SECRET_KEY)
		return fail_wrong_kind(found, UE_KIND_SECRET_KEY);
	if (text->left < KEY_DIGITS || !base64_decode_secret(out, text->at, KEY_BYTES))
		return FAIL(UE_ERR_DAMAGED,
					"the secret key is mistyped or cut off: it should have %zu base64 digits",
					KEY_DIGITS);
	advance(text, KEY_DIGITS);
	/* The prefix is the key's public name. */
	DECLASSIFY(out, sizeof(stored_prefix));

	ue_secret_key key;
	ue_result result = secret_key_read(&key, (ue_bytes){out, KEY_BYTES});

	ue_wipe(&key, sizeof key);
	if (result == UE_ERR_FORMAT)
		return FAIL(UE_ERR_DAMAGED, "the secret key is mistyped or damaged in its first digits");
	return result;
}

static ue_result
read_key_lines(ue_buffer *keys, cursor text)
{
	size_t count = 0;

	if (text.left > UE_MAX_KEYSET_TEXT_BYTES)
		return FAIL(UE_ERR_TOO_LARGE, "the text of the secret keys is over the limit of %zu bytes",
					UE_MAX_KEYSET_TEXT_BYTES);
	TRY(buffer_allocate(keys, (text.left / KEY_DIGITS + 1) * KEY_BYTES));
	for (; text.left > 0; count++)
	{
		ue_result result = read_key_line(keys->data + count * KEY_BYTES, &text);

		if (result != UE_OK)
			return FAIL(result, "line %zu: %s", text.line, ue_error_message());
		skip_filler(&text);
	}
	keys->size = count * KEY_BYTES;
	keys->data[keys->size] = 0;
	return count == 0 ? FAIL(UE_ERR_FORMAT, "there is no secret key in the text") : UE_OK;
}

/* The text after the prefix: one run of digits, and then only filler. */
static ue_result
read_digits(ue_buffer *object, ue_kind kind, cursor text)
{
	const uint8_t *line_end = memchr(text.at, '\n', text.left);
	size_t length = line_end == NULL ? text.left : (size_t) (line_end - text.at);
	const uint8_t *digits = text.at;

	while (length > 0 && (is_blank(digits[length - 1]) || digits[length - 1] >= 0x80))
		length--;
	advance(&text, length);
	skip_filler(&text);
	if (text.left > 0)
		return FAIL(UE_ERR_DAMAGED, "a %s is one line, but more text follows it",
					ue_kind_name(kind));
	TRY(buffer_allocate(object, length / 4 * 3));
	if (!base64_decode(object->data, &object->size, (ue_bytes){digits, length}))
		return FAIL(UE_ERR_DAMAGED, "the %s is cut off or damaged: it is not valid base64",
					ue_kind_name(kind));
	object->data[object->size] = 0;
	return UE_OK;
}

static ue_result
read_text(ue_buffer *object, ue_kind wanted, cursor text)
{
	if (text.left > UE_MAX_TEXT_BYTES)
		return FAIL(UE_ERR_TOO_LARGE, "the text is over the limit of %zu bytes", UE_MAX_TEXT_BYTES);
	skip_filler(&text);

	cursor digits = text;
	ue_kind found = take_prefix(&digits);

	if (wanted == UE_KIND_SECRET_KEY || (wanted == UE_KIND_ANY && found == UE_KIND_SECRET_KEY))
		TRY(read_key_lines(object, text));
	else if (found != UE_KIND_ANY && (wanted == UE_KIND_ANY || wanted == found))
		TRY(read_digits(object, found, digits));
	else
		return fail_wrong_kind(found, wanted);
	return ue_validate(found, ue_view(*object));
}

ue_result
ue_from_text(ue_buffer *object, ue_kind kind, ue_bytes text)
{
	*object = (ue_buffer){0};
	return buffer_keep_if_ok(object, read_text(object, kind, (cursor){text.data, text.size, 1}));
}

static ue_result
write_key_lines(ue_buffer *text, ue_bytes keys)
{
	const char *prefix = prefixes[UE_KIND_SECRET_KEY];
	size_t line_length = strlen(prefix) + KEY_DIGITS + 1;
	size_t count = keys.size / KEY_BYTES;

	TRY(ue_validate(UE_KIND_SECRET_KEY, keys));
	TRY(buffer_allocate(text, count * line_length - 1));
	for (size_t i = 0; i < count; i++)
	{
		uint8_t *digits = (uint8_t *) stpcpy((char *) text->data + i * line_length, prefix);

		base64_encode_secret(digits, (const uint8_t *) keys.data + i * KEY_BYTES, KEY_BYTES);
		digits[KEY_DIGITS] = i + 1 < count ? '\n' : 0;
	}
	return UE_OK;
}

ue_result
ue_to_text(ue_buffer *text, ue_bytes object)
{
	ue_info info;

	*text = (ue_buffer){0};
	TRY(ue_inspect(&info, UE_KIND_ANY, object));
	if (info.kind == UE_KIND_SECRET_KEY)
		return write_key_lines(text, object);
	TRY(inspect_whole(&info, info.kind, object));
	TRY(buffer_allocate(text, strlen(prefixes[info.kind]) + base64_length(object.size)));
	return buffer_keep_if_ok(
		text, base64_encode((uint8_t *) stpcpy((char *) text->data, prefixes[info.kind]), object));
}
