/* The text forms: a prefix that names the kind, then the binary form in base64. */
#include "text.h"
#include "base64.h"
#include "keyset.h"
#include "secret_key.h"

/* Every key has this much, which tells its size. */
#define KEY_START_BYTES sizeof(stored_secret_key)
/* Whole groups of digits that hold an object's head. */
#define START_BYTES ((size_t) UE_HEAD_BYTES + 1)

static const char *const prefixes[] = {
	[UE_KIND_SECRET_KEY] = "UE-SECRET-KEY:",
	[UE_KIND_PUBLIC_KEY] = "ue-public-key:",
	[UE_KIND_TOKEN] = "ue-token:",
	[UE_KIND_CIPHERTEXT] = "ue-ciphertext:",
	/* Capitals mark a secret key. */
	[UE_KIND_WRITER_KEY] = "UE-WRITER-KEY:",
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

ue_kind
first_kind_in(ue_bytes text)
{
	cursor start = {text.data, text.size, 1};

	skip_filler(&start);
	return take_prefix(&start);
}

/* Goes past the next such character.  No digit is one, so this tells nothing about a key. */
static bool
skip_past(cursor *text, char mark)
{
	BEGIN_PUBLIC_VERDICT();

	const uint8_t *found = text->left > 0 ? memchr(text->at, mark, text->left) : NULL;

	END_PUBLIC_VERDICT();
	DECLASSIFY(&found, sizeof found);
	if (found != NULL)
		advance(text, (size_t) (found + 1 - text->at));
	return found != NULL;
}

/* Backwards, so as to stop short of a key's digits.  A character has this many bytes. */
static bool
ends_with(const uint8_t *start, size_t size, const char *word, size_t width)
{
	size_t span = (strlen(word) - 1) * width + 1;

	for (size_t i = span; span <= size && i-- > 0;)
		if (start[size - span + i] != (i % width == 0 ? (uint8_t) word[i / width] : 0))
			return false;
	return span <= size;
}

ue_kind
ue_file_kind(ue_bytes content)
{
	static const ue_kind by_preference[] = {UE_KIND_SECRET_KEY, UE_KIND_WRITER_KEY,
											UE_KIND_PUBLIC_KEY, UE_KIND_TOKEN, UE_KIND_CIPHERTEXT};

	for (const ue_kind *kind = by_preference; kind < by_preference + COUNT_OF(by_preference);
		 kind++)
		for (cursor text = {content.data, content.size, 1}; skip_past(&text, ':');)
			for (size_t width = 1; width <= 2; width++)
				if (ends_with(content.data, content.size - text.left, prefixes[*kind], width))
					return *kind;
	return UE_KIND_ANY;
}

static ue_result
decode_key(uint8_t *out, const cursor *text, size_t size)
{
	if (text->left < base64_length(size) || !base64_decode_secret(out, text->at, size))
		return FAIL(UE_ERR_DAMAGED,
					"the secret key is mistyped or cut off: it should have %zu base64 digits%s",
					base64_length(size),
					size == KEY_START_BYTES
						? ", or more if it is searchable, authenticated or in a module suite"
						: "");

	stored_searchable_key *key = (stored_searchable_key *) out;

	/* The key's name and the length of its chain are public. */
	DECLASSIFY(&key->prefix, sizeof key->prefix);
	if (key->prefix.version != FORMAT_VERSION)
		DECLASSIFY(out + offsetof(stored_searchable_key, n_steps), sizeof key->n_steps);
	return UE_OK;
}

/* A key's header gives its length, so finding its end takes no look at its other digits. */
static ue_result
read_key_line(ue_buffer *keys, cursor *text)
{
	uint8_t *out = keys->data + keys->size;
	ue_kind found = take_prefix(text);
	ue_secret_key key;
	ue_info info;

	if (found != UE_KIND_SECRET_KEY)
		return fail_wrong_kind(found, UE_KIND_SECRET_KEY);
	TRY(decode_key(out, text, KEY_START_BYTES));

	ue_result result = ue_inspect(&info, UE_KIND_SECRET_KEY, (ue_bytes){out, KEY_START_BYTES});

	if (result == UE_ERR_FORMAT)
		return FAIL(UE_ERR_DAMAGED, "the secret key is mistyped or damaged in its first digits");
	TRY(result);
	if (info.size > KEY_START_BYTES)
		TRY(decode_key(out, text, info.size));
	advance(text, base64_length(info.size));
	keys->size += info.size;
	return secret_key_read(&key, (ue_bytes){out, info.size});
}

static ue_result
read_key_lines(ue_buffer *keys, cursor text)
{
	if (text.left > UE_MAX_KEYSET_TEXT_BYTES)
		return FAIL(UE_ERR_TOO_LARGE, "the text of the secret keys is over the limit of %zu bytes",
					UE_MAX_KEYSET_TEXT_BYTES);
	TRY(buffer_allocate(keys, text.left / 4 * 3));
	for (keys->size = 0; text.left > 0; skip_filler(&text))
	{
		ue_result result = read_key_line(keys, &text);

		if (result != UE_OK)
			return FAIL(result, "line %zu: %s", text.line, ue_error_message());
	}
	keys->data[keys->size] = 0;
	return keys->size == 0 ? FAIL(UE_ERR_FORMAT, "there is no secret key in the text") : UE_OK;
}

/* How much of an object may go through OpenSSL's base64: all but the groups with its secrets. */
static size_t
public_part(const layout *l)
{
	return l->info.kind != UE_KIND_CIPHERTEXT && l->mac_keys_at < l->info.size
			   ? l->mac_keys_at / 3 * 3
			   : l->info.size;
}

/* Returns whether the digits are base64. */
static bool
decode(ue_buffer *object, ue_kind kind, ue_bytes digits)
{
	ue_bytes start = {digits.data, base64_length(START_BYTES)};
	layout l;

	if (kind == UE_KIND_CIPHERTEXT || digits.size < start.size ||
		!base64_decode(object->data, &object->size, start) ||
		read_header(&l, stored_kind(kind), ue_view(*object)) != UE_OK ||
		digits.size != base64_length(l.info.size) || public_part(&l) == l.info.size)
		return base64_decode(object->data, &object->size, digits);

	size_t open = public_part(&l);

	start.size = base64_length(open);
	if (!base64_decode(object->data, &object->size, start) || object->size != open ||
		!base64_decode_secret(object->data + open, (const uint8_t *) digits.data + start.size,
							  l.info.size - open))
		return false;
	object->size = l.info.size;
	/* The last rows and the number of steps share those groups. */
	DECLASSIFY(object->data + open, l.mac_keys_at - open);
	if (l.tags == TAG_IS_MOVED)
		DECLASSIFY(object->data + l.steps_at, offsetof(stored_steps, links));
	return true;
}

/* Without trailing blanks.  No digit is a blank, so this tells nothing about one. */
static size_t
line_length(cursor text)
{
	BEGIN_PUBLIC_VERDICT();

	const uint8_t *line_end = memchr(text.at, '\n', text.left);
	size_t length = line_end == NULL ? text.left : (size_t) (line_end - text.at);

	while (length > 0 && (is_blank(text.at[length - 1]) || text.at[length - 1] >= 0x80))
		length--;
	END_PUBLIC_VERDICT();
	DECLASSIFY(&length, sizeof length);
	return length;
}

/* The text after the prefix: one run of digits, and then only filler. */
static ue_result
read_digits(ue_buffer *object, ue_kind kind, cursor text)
{
	ue_bytes digits = {text.at, line_length(text)};

	advance(&text, digits.size);
	skip_filler(&text);
	if (text.left > 0)
		return FAIL(UE_ERR_DAMAGED, "a %s is one line, but more text follows it",
					ue_kind_name(kind));
	TRY(buffer_allocate(object, digits.size / 4 * 3));
	if (!decode(object, kind, digits))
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
	ue_info info;

	if (wanted == UE_KIND_SECRET_KEY || (wanted == UE_KIND_ANY && found == UE_KIND_SECRET_KEY))
		TRY(read_key_lines(object, text));
	else if (found != UE_KIND_ANY &&
			 (wanted == UE_KIND_ANY || wanted == found || wanted == stored_kind(found)))
		TRY(read_digits(object, found, digits));
	else
		return fail_wrong_kind(found, wanted);
	TRY(ue_inspect(&info, found, ue_view(*object)));
	/* A secret must not pass under a public key's prefix. */
	if (info.kind != found)
		return fail_wrong_kind(info.kind, found);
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
	const uint8_t *key = keys.data;
	ue_info info;

	TRY(ue_validate(UE_KIND_SECRET_KEY, keys));
	/* Each key has a prefix, a line break, and up to one group of digits that is not full. */
	TRY(buffer_allocate(text,
						base64_length(keys.size) +
							keys.size / KEY_START_BYTES * (strlen(prefix) + 1 + base64_length(1))));

	uint8_t *end = text->data;

	for (size_t at = 0; at < keys.size; at += info.size)
	{
		TRY(ue_inspect(&info, UE_KIND_SECRET_KEY, (ue_bytes){key + at, keys.size - at}));
		end = (uint8_t *) stpcpy((char *) end, prefix);
		base64_encode_secret(end, key + at, info.size);
		end += base64_length(info.size);
		*end++ = '\n';
	}
	text->size = (size_t) (end - 1 - text->data);
	text->data[text->size] = 0;
	return UE_OK;
}

static ue_result
write_text(ue_buffer *text, ue_bytes object)
{
	layout l;

	TRY(read_header(&l, UE_KIND_ANY, object));
	if (l.info.kind == UE_KIND_SECRET_KEY)
		return write_key_lines(text, object);
	TRY(ue_validate(l.info.kind, object));
	TRY(buffer_allocate(text, strlen(prefixes[l.info.kind]) + base64_length(object.size)));

	uint8_t *digits = (uint8_t *) stpcpy((char *) text->data, prefixes[l.info.kind]);
	size_t open = public_part(&l);

	TRY(base64_encode(digits, (ue_bytes){object.data, open}));
	base64_encode_secret(digits + base64_length(open), (const uint8_t *) object.data + open,
						 object.size - open);
	return UE_OK;
}

ue_result
ue_to_text(ue_buffer *text, ue_bytes object)
{
	*text = (ue_buffer){0};
	return buffer_keep_if_ok(text, write_text(text, object));
}

/* Returns how many there are, which is all that it does without ids. */
static size_t
read_staging_marks(key_id_text *ids, cursor text)
{
	size_t count = 0;

	while (skip_past(&text, '#'))
	{
		if (!take(&text, " staged: ") || text.left < sizeof *ids)
			continue;
		if (ids != NULL)
			memcpy(&ids[count], text.at, sizeof *ids);
		count++;
	}
	return count;
}

static ue_result
stage_marked_keys(ue_keyset *keys, cursor text)
{
	size_t count = read_staging_marks(NULL, text);

	if (count == 0)
		return UE_OK;

	key_id_text *ids = allocate(count * sizeof *ids);

	if (ids == NULL)
		return OUT_OF_MEMORY();
	keyset_stage(keys, ids, read_staging_marks(ids, text));
	release(ids);
	return UE_OK;
}

ue_result
ue_keyset_parse(ue_keyset **keys, ue_bytes text)
{
	ue_buffer binary;

	*keys = NULL;
	TRY(ue_from_text(&binary, UE_KIND_SECRET_KEY, text));

	ue_result result = ue_keyset_load(keys, ue_view(binary));

	ue_buffer_free(&binary);
	if (result == UE_OK)
		result = stage_marked_keys(*keys, (cursor){text.data, text.size, 1});
	if (result != UE_OK)
	{
		ue_keyset_free(*keys);
		*keys = NULL;
	}
	return result;
}
