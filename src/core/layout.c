#include "layout.h"

unsigned
first_version_of(ue_suite suite)
{
	return ue_authenticates(suite) ? LATEST_VERSION : family_of(suite)->first_version;
}

static size_t
mac_key_size(const ue_key_name *name)
{
	return ue_authenticates(name->suite) ? MAC_KEY_BYTES : 0;
}

/* An object has the earliest version that can hold it, so that the most releases read it. */
static layout
start_layout(ue_kind kind, const ue_key_name *name, bool is_for_search)
{
	unsigned version = (unsigned) max_size(first_version_of(name->suite),
										   is_for_search ? SEARCH_VERSION : FORMAT_VERSION);

	return (layout){.info = {.kind = kind, .version = version, .key = *name}};
}

layout
secret_key_layout(const ue_key_name *name, size_t chain_length)
{
	layout l = start_layout(UE_KIND_SECRET_KEY, name, chain_length > 0);

	l.chain_length = chain_length;
	l.info.size = l.info.version == FORMAT_VERSION
					  ? sizeof(stored_secret_key)
					  : sizeof(stored_searchable_key) + chain_length * LINK_BYTES + KEY_CHECK_BYTES;
	return l;
}

layout
public_key_layout(const ue_key_name *name)
{
	layout l = start_layout(UE_KIND_PUBLIC_KEY, name, false);

	l.rows_at = SEED_BYTES + (ue_authenticates(name->suite) ? sizeof(stored_key_with_mac)
															: sizeof(stored_public_key));
	l.mac_keys_at = l.rows_at + family_of(name->suite)->key_rows_size(name->suite);
	l.info.size = l.mac_keys_at;
	return l;
}

layout
writer_key_layout(const ue_key_name *name)
{
	layout l = public_key_layout(name);

	if (ue_authenticates(name->suite))
		l.info.kind = UE_KIND_WRITER_KEY;
	l.info.size += mac_key_size(name);
	return l;
}

layout
token_layout(ue_token_type type, const ue_key_name *from, const ue_key_name *to, tag_fate tags)
{
	bool is_compact = type == UE_TOKEN_COMPACT;
	layout l = start_layout(UE_KIND_TOKEN, to, is_compact && tags != TAG_IS_KEPT);

	l.info.version = (unsigned) max_size(l.info.version, first_version_of(from->suite));
	l.info.old_key = *from;
	l.info.token_type = type;
	l.tags = is_compact ? tags : TAG_IS_REFUSED;
	l.rows_at =
		sizeof(stored_token) + public_key_layout(to).info.size + (is_compact ? SEED_BYTES : 0);
	l.mac_keys_at = l.rows_at + family_of(to->suite)->token_rows_size(type, token_suites(&l.info));
	l.steps_at = l.mac_keys_at + mac_key_size(from) + mac_key_size(to);
	l.info.size = l.steps_at + (l.tags == TAG_IS_MOVED ? sizeof(stored_steps) : 0);
	return l;
}

layout
value_layout(const ue_info *value, size_t tag_size)
{
	ue_suite suite = value->key.suite;
	const family *f = family_of(suite);
	layout l = start_layout(UE_KIND_CIPHERTEXT, &value->key, tag_size > 0);

	l.info.mode = value->mode;
	l.info.padded_size = value->padded_size;
	l.info.variance = value->variance;
	l.tag_size = tag_size;
	l.payload_size = value->mode == UE_MODE_FULL ? frame_size(value->padded_size) : SEED_BYTES;
	l.blocks_at = sizeof(stored_ciphertext) + tag_size;

	size_t last = block_count(f, l.payload_size) - 1;

	l.tail_at = l.blocks_at + block_offset(suite, last) +
				f->block_size(suite, block_payload(f, l.payload_size, last));
	l.tail_size = frame_size(value->padded_size) - l.payload_size;
	l.mac_at = l.tail_at + l.tail_size;
	l.info.size = l.mac_at + (ue_authenticates(suite) ? MAC_BYTES : 0);
	return l;
}
