#include <stdio.h>

#include "header.h"

/* 0xF5 occurs in no UTF-8 text, so plain text is never taken for an object. */
static const uint8_t magic[] = {0xF5, 'u'};

static const struct
{
	const char *name;
	/* For each version; 0 where the kind has no such version. */
	size_t header_size[SEARCH_VERSION + 1];
} kinds[] = {
	[UE_KIND_ANY] = {"key, token or ciphertext", {0}},
	[UE_KIND_SECRET_KEY] = {"secret key",
							{0, sizeof(stored_prefix), sizeof(stored_searchable_key)}},
	[UE_KIND_PUBLIC_KEY] = {"public key", {0, sizeof(stored_prefix), 0}},
	[UE_KIND_TOKEN] = {"token", {0, sizeof(stored_token), sizeof(stored_token)}},
	[UE_KIND_CIPHERTEXT] = {"ciphertext",
							{0, sizeof(stored_ciphertext), sizeof(stored_ciphertext) + 1}},
};

const char *
ue_kind_name(ue_kind kind)
{
	return kinds[(size_t) kind < COUNT_OF(kinds) ? kind : UE_KIND_ANY].name;
}

bool
ue_same_keyring(const ue_key_name *a, const ue_key_name *b)
{
	return memcmp(a->keyring, b->keyring, sizeof a->keyring) == 0;
}

bool
ue_same_key(const ue_key_name *a, const ue_key_name *b)
{
	return a->epoch == b->epoch && a->suite == b->suite && ue_same_keyring(a, b) &&
		   memcmp(a->id, b->id, sizeof a->id) == 0;
}

static void
write_hex(char *out, const uint8_t *bytes, size_t size)
{
	for (size_t i = 0; i < 2 * size; i++)
		out[i] = "0123456789abcdef"[bytes[i / 2] >> (i % 2 == 0 ? 4 : 0) & 15];
}

ue_key_text
ue_label(const ue_key_name *key)
{
	ue_key_text printed = {0};

	write_hex(printed.keyring, key->keyring, sizeof key->keyring);
	write_hex(printed.id, key->id, sizeof key->id);
	(void) snprintf(printed.phrase, sizeof printed.phrase, "key %s (keyring %s, epoch %u)",
					printed.id, printed.keyring, key->epoch);
	return printed;
}

stored_name
name_to_stored(const ue_key_name *name)
{
	stored_name stored = {.suite = (uint8_t) name->suite, .epoch = name->epoch};

	memcpy(stored.keyring, name->keyring, sizeof stored.keyring);
	memcpy(stored.id, name->id, sizeof stored.id);
	return stored;
}

static ue_result
read_name(ue_key_name *name, const stored_name *stored, ue_kind kind)
{
	*name = (ue_key_name){.suite = stored->suite, .epoch = stored->epoch};
	memcpy(name->keyring, stored->keyring, sizeof name->keyring);
	memcpy(name->id, stored->id, sizeof name->id);
	if (ue_suite_name(name->suite) == NULL)
		return FAIL(UE_ERR_DAMAGED, "the %s is damaged: it names no known suite",
					ue_kind_name(kind));
	return UE_OK;
}

stored_prefix
make_prefix(ue_kind kind, const ue_key_name *name)
{
	return (stored_prefix){
		{magic[0], magic[1]}, (uint8_t) kind, FORMAT_VERSION, name_to_stored(name)};
}

/*
 * Nothing else covers the key's name and the variance, and a flipped bit there would make a
 * rotation pass the value by, or overrun its budget.
 */
static uint16_t
header_crc(const uint8_t *header)
{
	return crc16(header, offsetof(stored_ciphertext, crc));
}

void
write_ciphertext_header(uint8_t *out, const ue_info *value)
{
	stored_ciphertext *header = (stored_ciphertext *) out;

	header->prefix = make_prefix(UE_KIND_CIPHERTEXT, &value->key);
	if (value->version == SEARCH_VERSION)
		header->prefix.version = SEARCH_VERSION;
	header->mode = (uint8_t) value->mode;
	header->variance = value->variance;
	header->padded_size = value->padded_size;
	header->crc = header_crc(out);
}

static ue_result
read_ciphertext_header(ue_info *info, const stored_ciphertext *header)
{
	if (header->crc != header_crc((const uint8_t *) header))
		return FAIL(UE_ERR_DAMAGED, "the ciphertext is damaged: its header fails its checksum");
	if (header->mode > UE_MODE_ENVELOPE || header->variance == 0 ||
		header->variance > VARIANCE_LIMIT || header->padded_size == 0 ||
		header->padded_size % PADDING_UNIT != 0 ||
		header->padded_size > CONTEXT_BYTES + max_value_size(header->mode) + PADDING_UNIT)
		return FAIL(UE_ERR_DAMAGED, "the ciphertext is damaged: its header is out of range");
	info->mode = header->mode;
	info->variance = header->variance;
	info->padded_size = header->padded_size;
	info->updates_left = noise_updates_left(info->variance, info->key.suite);
	info->size = ciphertext_size(info);
	if (info->version == SEARCH_VERSION)
		info->size += STORED_TAG_SIZE(((const stored_tag *) header->body)->label_size);
	return UE_OK;
}

static ue_result
read_searchable_key_header(ue_info *info, const stored_searchable_key *header)
{
	if (header->n_steps > UE_MAX_TAG_STEPS)
		return FAIL(UE_ERR_DAMAGED, "the secret key is damaged: its header is out of range");
	info->size = secret_key_size(1 + (size_t) header->n_steps);
	return UE_OK;
}

ue_result
check_token_direction(ue_token_type type, const ue_key_name *from, const ue_key_name *to)
{
	if (!ue_same_keyring(from, to) && type == UE_TOKEN_COMPACT)
		return FAIL(UE_ERR_ARGUMENT,
					"a compact token stays within one keyring, but the old key is in keyring %s "
					"and the new one in %s",
					ue_key_to_text(from).keyring, ue_key_to_text(to).keyring);
	if (ue_same_keyring(from, to) && to->epoch <= from->epoch)
		return FAIL(
			UE_ERR_ARGUMENT,
			"a token leads to a later epoch, but the old key is at epoch %u and the new one at %u",
			from->epoch, to->epoch);
	return UE_OK;
}

static ue_result
read_token_header(ue_info *info, const stored_token *header)
{
	bool is_known = info->version == SEARCH_VERSION
						? token_moves_tags(header) || header->type == TYPE_REFUSES_TAGS
						: header->type <= UE_TOKEN_PUBLIC;

	TRY(read_name(&info->old_key, &header->old_key, UE_KIND_TOKEN));
	info->token_type = header->type == UE_TOKEN_PUBLIC ? UE_TOKEN_PUBLIC : UE_TOKEN_COMPACT;
	if (!is_known || check_token_direction(info->token_type, &info->old_key, &info->key) != UE_OK)
		return FAIL(UE_ERR_DAMAGED, "the token is damaged: its header is out of range");
	info->size = token_size(info->token_type, info->old_key.suite, info->key.suite) +
				 (token_moves_tags(header) ? sizeof(stored_steps) : 0);
	return UE_OK;
}

ue_result
fail_wrong_kind(ue_kind found, ue_kind wanted)
{
	if (found == UE_KIND_ANY)
		return FAIL(UE_ERR_FORMAT, "this is not a ue %s", ue_kind_name(wanted));
	return FAIL(UE_ERR_FORMAT, "this is a %s, not a %s", ue_kind_name(found), ue_kind_name(wanted));
}

static ue_result
read_header(ue_info *info, ue_kind wanted, ue_bytes head)
{
	const stored_prefix *prefix = head.data;

	if (head.size >= offsetof(stored_prefix, key) &&
		memcmp(prefix->magic, magic, sizeof magic) == 0 && prefix->kind < COUNT_OF(kinds))
		info->kind = prefix->kind;
	if (info->kind == UE_KIND_ANY || (wanted != UE_KIND_ANY && wanted != info->kind))
		return fail_wrong_kind(info->kind, wanted);
	info->version = prefix->version;
	if (info->version > SEARCH_VERSION || kinds[info->kind].header_size[info->version] == 0)
		return FAIL(UE_ERR_VERSION,
					"the %s has format version %u, which this release does not read",
					ue_kind_name(info->kind), info->version);
	if (head.size < kinds[info->kind].header_size[info->version])
		return FAIL(UE_ERR_DAMAGED, "the %s is cut off within its header",
					ue_kind_name(info->kind));
	TRY(read_name(&info->key, &prefix->key, info->kind));
	if (info->kind == UE_KIND_CIPHERTEXT)
		return read_ciphertext_header(info, head.data);
	if (info->kind == UE_KIND_TOKEN)
		return read_token_header(info, head.data);
	if (info->version == SEARCH_VERSION)
		return read_searchable_key_header(info, head.data);
	info->size = info->kind == UE_KIND_PUBLIC_KEY ? public_key_size(info->key.suite)
												  : sizeof(stored_secret_key);
	return UE_OK;
}

ue_result
ue_inspect(ue_info *info, ue_kind kind, ue_bytes head)
{
	ue_info read = {0};

	*info = read;
	TRY(read_header(&read, kind, head));
	*info = read;
	return UE_OK;
}

ue_result
inspect_whole(ue_info *info, ue_kind kind, ue_bytes object)
{
	TRY(ue_inspect(info, kind, object));
	if (object.size != info->size)
		return FAIL(UE_ERR_DAMAGED, "the %s is %s: it has %zu bytes, and should have %zu",
					ue_kind_name(info->kind), object.size < info->size ? "cut off" : "too long",
					object.size, info->size);
	return UE_OK;
}

bool
ue_token_moves_tags(ue_bytes head)
{
	ue_info info;

	return ue_inspect(&info, UE_KIND_TOKEN, head) == UE_OK && token_moves_tags(head.data);
}
