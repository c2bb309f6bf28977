#include <stdio.h>

#include "header.h"

/* 0xF5 occurs in no UTF-8 text, so plain text is never taken for an object. */
static const uint8_t magic[] = {0xF5, 'u'};

static const struct
{
	const char *name;
	/* For each version; 0 where the kind has no such version. */
	size_t header_size[LATEST_VERSION + 1];
} kinds[] = {
	[UE_KIND_ANY] = {"key, token or ciphertext", {0}},
	[UE_KIND_SECRET_KEY] = {"secret key",
							{0, sizeof(stored_prefix), sizeof(stored_searchable_key),
							 sizeof(stored_searchable_key)}},
	[UE_KIND_PUBLIC_KEY] = {"public key", {0, sizeof(stored_prefix), 0, sizeof(stored_prefix)}},
	[UE_KIND_TOKEN] = {"token",
					   {0, sizeof(stored_token), sizeof(stored_token), sizeof(stored_token)}},
	[UE_KIND_CIPHERTEXT] = {"ciphertext",
							{0, sizeof(stored_ciphertext), sizeof(stored_ciphertext) + 1,
							 sizeof(stored_ciphertext) + 1}},
	[UE_KIND_WRITER_KEY] = {"writer's key", {0}},
};

/* What a token's type byte means in each version. */
static const struct token_type
{
	uint8_t version;
	uint8_t stored;
	ue_token_type type;
	tag_fate tags;
} token_types[] = {
	{FORMAT_VERSION, 0, UE_TOKEN_COMPACT, TAG_IS_KEPT},
	{FORMAT_VERSION, 1, UE_TOKEN_PUBLIC, TAG_IS_REFUSED},
	{SEARCH_VERSION, 0, UE_TOKEN_COMPACT, TAG_IS_MOVED},
	{SEARCH_VERSION, 2, UE_TOKEN_COMPACT, TAG_IS_REFUSED},
	{LATEST_VERSION, 0, UE_TOKEN_COMPACT, TAG_IS_KEPT},
	{LATEST_VERSION, 1, UE_TOKEN_PUBLIC, TAG_IS_REFUSED},
	{LATEST_VERSION, 2, UE_TOKEN_COMPACT, TAG_IS_REFUSED},
	{LATEST_VERSION, 3, UE_TOKEN_COMPACT, TAG_IS_MOVED},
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

static stored_name
name_to_stored(const ue_key_name *name)
{
	stored_name stored = {.suite = (uint8_t) name->suite, .epoch = name->epoch};

	memcpy(stored.keyring, name->keyring, sizeof stored.keyring);
	memcpy(stored.id, name->id, sizeof stored.id);
	return stored;
}

/* A public token takes its version from its old key. */
static bool
is_target_of_public_token(const stored_name *stored, const stored_prefix *object)
{
	return object->kind == UE_KIND_TOKEN && stored == &object->key &&
		   ((const stored_token *) object)->type == UE_TOKEN_PUBLIC;
}

/* Versions 1 and 2 have all the suites that they ever will.  Version 3 may gain more. */
static ue_result
read_name(ue_key_name *name, const stored_name *stored, const stored_prefix *object)
{
	bool is_latest = object->version == LATEST_VERSION;

	*name = (ue_key_name){.suite = stored->suite, .epoch = stored->epoch};
	memcpy(name->keyring, stored->keyring, sizeof name->keyring);
	memcpy(name->id, stored->id, sizeof name->id);
	if (ue_suite_name(name->suite) != NULL &&
		(first_version_of(name->suite) == LATEST_VERSION
			 ? is_latest
			 : !is_latest || is_target_of_public_token(stored, object)))
		return UE_OK;
	if (is_latest)
		return FAIL(UE_ERR_VERSION,
					"the %s has format version %u with a suite that this release does not read",
					ue_kind_name(object->kind), object->version);
	return FAIL(UE_ERR_DAMAGED, "the %s is damaged: it names no known suite",
				ue_kind_name(object->kind));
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

static void
write_ciphertext_header(stored_ciphertext *header, const layout *l)
{
	bool flags_tag = l->info.version == LATEST_VERSION && l->tag_size > 0;

	header->mode = (uint8_t) (l->info.mode | (flags_tag ? MODE_HAS_TAG : 0));
	header->variance = l->info.variance;
	header->padded_size = l->info.padded_size;
	header->crc = header_crc((const uint8_t *) header);
}

static void
write_token_header(stored_token *header, const layout *l)
{
	header->old_key = name_to_stored(&l->info.old_key);
	for (const struct token_type *t = token_types; t < token_types + COUNT_OF(token_types); t++)
		if (t->version == l->info.version && t->type == l->info.token_type && t->tags == l->tags)
			header->type = t->stored;
}

void
write_header(void *object, const layout *l)
{
	ue_kind kind = stored_kind(l->info.kind);

	*(stored_prefix *) object = (stored_prefix){{magic[0], magic[1]},
												(uint8_t) kind,
												(uint8_t) l->info.version,
												name_to_stored(&l->info.key)};
	if (kind == UE_KIND_PUBLIC_KEY && ue_authenticates(l->info.key.suite))
		((stored_key_with_mac *) object)->is_writer_key = l->info.kind == UE_KIND_WRITER_KEY;
	if (l->info.kind == UE_KIND_CIPHERTEXT)
		write_ciphertext_header(object, l);
	if (l->info.kind == UE_KIND_TOKEN)
		write_token_header(object, l);
	if (l->info.kind == UE_KIND_SECRET_KEY && l->info.version != FORMAT_VERSION)
		((stored_searchable_key *) object)->n_steps =
			(uint16_t) (l->chain_length - (l->info.version == SEARCH_VERSION));
}

static ue_result
fail_out_of_range(ue_kind kind)
{
	return FAIL(UE_ERR_DAMAGED, "the %s is damaged: its header is out of range",
				ue_kind_name(kind));
}

static ue_result
fail_cut_off(ue_kind kind)
{
	return FAIL(UE_ERR_DAMAGED, "the %s is cut off within its header", ue_kind_name(kind));
}

static ue_result
read_ciphertext_header(layout *l, const ue_key_name *key, const stored_ciphertext *header)
{
	unsigned flag = header->prefix.version == LATEST_VERSION ? header->mode & MODE_HAS_TAG : 0;
	bool has_tag = flag != 0 || header->prefix.version == SEARCH_VERSION;
	ue_info value = {.key = *key,
					 .mode = header->mode & ~flag,
					 .padded_size = header->padded_size,
					 .variance = header->variance};

	if (header->crc != header_crc((const uint8_t *) header))
		return FAIL(UE_ERR_DAMAGED, "the ciphertext is damaged: its header fails its checksum");
	if (value.mode > UE_MODE_ENVELOPE || value.variance == 0 ||
		value.variance > family_of(key->suite)->variance_limit || value.padded_size == 0 ||
		value.padded_size % PADDING_UNIT != 0 ||
		value.padded_size > CONTEXT_BYTES + max_value_size(value.mode) + PADDING_UNIT)
		return fail_out_of_range(UE_KIND_CIPHERTEXT);
	*l = value_layout(
		&value, has_tag ? STORED_TAG_SIZE(((const stored_tag *) header->body)->label_size) : 0);
	return UE_OK;
}

static ue_result
read_secret_key_header(layout *l, const ue_key_name *key, const stored_searchable_key *header)
{
	unsigned version = header->prefix.version;
	size_t links =
		version == FORMAT_VERSION ? 0 : (size_t) header->n_steps + (version == SEARCH_VERSION);

	if (links > 1 + UE_MAX_TAG_STEPS)
		return fail_out_of_range(UE_KIND_SECRET_KEY);
	*l = secret_key_layout(key, links);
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

/* Anyone can write a value without a MAC, and the next rotation must not vouch for that value. */
static ue_result
check_token_macs(ue_token_type type, const ue_key_name *from, const ue_key_name *to)
{
	if (ue_authenticates(to->suite) && type == UE_TOKEN_PUBLIC)
		return FAIL(UE_ERR_ARGUMENT,
					"no public token leads to an authenticated key: its owner must take the values "
					"into a keyring without a MAC, and then run \"ue rotate NAME --authenticate\"");
	if (ue_authenticates(to->suite) && !ue_authenticates(from->suite))
		return FAIL(UE_ERR_ARGUMENT,
					"no token leads from a key without a MAC to one with: run \"ue rotate NAME "
					"--resume --authenticate\", which encrypts the values anew on the client");
	if (!ue_authenticates(to->suite) && ue_authenticates(from->suite) && ue_same_keyring(from, to))
		return FAIL(UE_ERR_ARGUMENT,
					"no token drops the MAC within a keyring, and epoch %u has none: run \"ue "
					"rotate NAME\", which adds an authenticated key",
					to->epoch);
	return UE_OK;
}

ue_result
check_token_exists(ue_token_type type, const ue_key_name *from, const ue_key_name *to)
{
	bool from_has_none = family_of(from->suite)->write_public_rows == NULL;

	TRY(check_token_direction(type, from, to));
	TRY(check_token_macs(type, from, to));
	if (type == UE_TOKEN_PUBLIC &&
		(from_has_none || family_of(to->suite)->write_public_rows == NULL))
		return FAIL(UE_ERR_ARGUMENT,
					"%s has no public tokens: the %s key's owner must first leave the module "
					"suites, with \"ue rotate NAME --suite SUITE\"",
					ue_suite_name((from_has_none ? from : to)->suite),
					from_has_none ? "old" : "new");
	if (family_of(from->suite) != family_of(to->suite))
		return FAIL(
			UE_ERR_ARGUMENT,
			"no token leads from %s to %s, which is of another family: run \"ue rotate NAME "
			"--resume\", which encrypts the values anew on the client",
			ue_suite_name(from->suite), ue_suite_name(to->suite));
	return UE_OK;
}

static ue_result
read_public_key_header(layout *l, const ue_key_name *key, ue_bytes head)
{
	const stored_key_with_mac *header = head.data;

	*l = public_key_layout(key);
	if (!ue_authenticates(key->suite))
		return UE_OK;
	if (head.size < offsetof(stored_key_with_mac, mac_hash))
		return fail_cut_off(UE_KIND_PUBLIC_KEY);
	if (header->is_writer_key > 1)
		return fail_out_of_range(UE_KIND_PUBLIC_KEY);
	if (header->is_writer_key)
		*l = writer_key_layout(key);
	return UE_OK;
}

static ue_result
read_token_header(layout *l, const ue_key_name *key, const stored_token *header)
{
	ue_key_name old_key;

	TRY(read_name(&old_key, &header->old_key, &header->prefix));
	for (const struct token_type *t = token_types; t < token_types + COUNT_OF(token_types); t++)
	{
		if (t->version == header->prefix.version && t->stored == header->type &&
			check_token_exists(t->type, &old_key, key) == UE_OK)
		{
			*l = token_layout(t->type, &old_key, key, t->tags);
			return UE_OK;
		}
	}
	return fail_out_of_range(UE_KIND_TOKEN);
}

ue_result
fail_wrong_kind(ue_kind found, ue_kind wanted)
{
	if (found == UE_KIND_ANY)
		return FAIL(UE_ERR_FORMAT, "this is not a ue %s", ue_kind_name(wanted));
	return FAIL(UE_ERR_FORMAT, "this is a %s, not a %s", ue_kind_name(found), ue_kind_name(wanted));
}

ue_result
read_header(layout *l, ue_kind wanted, ue_bytes head)
{
	const stored_prefix *prefix = head.data;
	ue_kind kind = UE_KIND_ANY;
	ue_key_name key;

	if (head.size >= offsetof(stored_prefix, key) &&
		memcmp(prefix->magic, magic, sizeof magic) == 0 && prefix->kind <= UE_KIND_CIPHERTEXT)
		kind = prefix->kind;
	if (kind == UE_KIND_ANY || (wanted != UE_KIND_ANY && stored_kind(wanted) != kind))
		return fail_wrong_kind(kind, wanted);
	if (prefix->version > LATEST_VERSION || kinds[kind].header_size[prefix->version] == 0)
		return FAIL(UE_ERR_VERSION,
					"the %s has format version %u, which this release does not read",
					ue_kind_name(kind), prefix->version);
	if (head.size < kinds[kind].header_size[prefix->version])
		return fail_cut_off(kind);
	TRY(read_name(&key, &prefix->key, prefix));
	if (kind == UE_KIND_CIPHERTEXT)
		return read_ciphertext_header(l, &key, head.data);
	if (kind == UE_KIND_TOKEN)
		return read_token_header(l, &key, head.data);
	if (kind == UE_KIND_SECRET_KEY)
		return read_secret_key_header(l, &key, head.data);
	TRY(read_public_key_header(l, &key, head));
	return wanted == UE_KIND_WRITER_KEY && l->info.kind != wanted
			   ? fail_wrong_kind(l->info.kind, wanted)
			   : UE_OK;
}

ue_result
read_whole(layout *l, ue_kind kind, ue_bytes object)
{
	TRY(read_header(l, kind, object));
	if (object.size != l->info.size)
		return FAIL(UE_ERR_DAMAGED, "the %s is %s: it has %zu bytes, and should have %zu",
					ue_kind_name(l->info.kind), object.size < l->info.size ? "cut off" : "too long",
					object.size, l->info.size);
	return UE_OK;
}

ue_result
ue_inspect(ue_info *info, ue_kind kind, ue_bytes head)
{
	layout l;

	*info = (ue_info){0};
	TRY(read_header(&l, kind, head));
	*info = l.info;
	if (info->kind == UE_KIND_CIPHERTEXT)
		info->updates_left = updates_left(info->variance, info->key.suite);
	return UE_OK;
}

bool
ue_token_moves_tags(ue_bytes head)
{
	layout l;

	return read_header(&l, UE_KIND_TOKEN, head) == UE_OK && l.tags == TAG_IS_MOVED;
}

bool
ue_token_refuses_tags(ue_bytes head)
{
	layout l;

	return read_header(&l, UE_KIND_TOKEN, head) == UE_OK && l.tags == TAG_IS_REFUSED;
}

bool
ue_has_tag(ue_bytes head)
{
	layout l;

	return read_header(&l, UE_KIND_CIPHERTEXT, head) == UE_OK && l.tag_size > 0;
}
