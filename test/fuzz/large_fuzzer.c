/* Public keys and tokens are too large to mutate whole: this edits their headers and secrets. */
#include "support.h"

#include "integrity.h"

enum
{
	IS_TOKEN = 1,
	FIX_DIGEST = 2,
	CUT_OFF = 4,
	AS_TEXT = 8,
	AT_SECRETS = 16,
	KEEPS_TAGS = 32
};

static void
load(ue_bytes object)
{
	ue_public_key *key;
	ue_token *token;

	REQUIRE((ue_public_key_load(&key, object) == UE_OK) == (key != NULL));
	REQUIRE((ue_token_load(&token, object) == UE_OK) == (token != NULL));
	ue_public_key_free(key);
	ue_token_free(token);
}

int
LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	if (size < 3)
		return 0;

	ue_buffer valid =
		(data[0] & IS_TOKEN) != 0 ? fixture_get(data[0])->token : fixture_get(data[0])->public_key;
	size_t length =
		(data[0] & CUT_OFF) != 0
			? sizeof(stored_token) + load16(data + 1) % (valid.size - sizeof(stored_token))
			: valid.size;
	uint8_t *object = malloc(length);
	ue_buffer form = {0}, back = {0};
	layout l;

	REQUIRE(object != NULL);
	memcpy(object, valid.data, length);
	allocation_limit = 4 * length + 4096;
	if ((data[0] & (IS_TOKEN | CUT_OFF | KEEPS_TAGS)) == (IS_TOKEN | KEEPS_TAGS))
	{
		REQUIRE(read_header(&l, UE_KIND_TOKEN, ue_view(valid)) == UE_OK);
		l = token_layout(UE_TOKEN_COMPACT, &l.info.old_key, &l.info.key, TAG_IS_KEPT);
		write_header(object, &l);
		valid.size = length = l.info.size;
	}
	if ((data[0] & AT_SECRETS) != 0 &&
		read_whole(&l, UE_KIND_ANY, (ue_bytes){object, length}) == UE_OK && l.mac_keys_at < length)
		apply_edits(object + l.mac_keys_at,
					min_size(length - l.mac_keys_at, 2 * MAC_KEY_BYTES + 3 * LINK_BYTES), data + 3,
					size - 3);
	else
		apply_edits(
			object,
			min_size(length, sizeof(stored_token) + sizeof(stored_key_with_mac) + SEED_BYTES),
			data + 3, size - 3);
	if ((data[0] & FIX_DIGEST) != 0 &&
		read_whole(&l, UE_KIND_ANY, (ue_bytes){object, length}) == UE_OK)
		REQUIRE((l.info.kind == UE_KIND_TOKEN
					 ? token_finish((stored_token *) object, length)
					 : public_key_finish((stored_public_key *) object, &l)) == UE_OK);
	/* An expanded matrix is aligned to a huge page. */
	allocation_limit += length == valid.size ? (size_t) 2 << 20 : 0;
	load((ue_bytes){object, length});
	if ((data[0] & AS_TEXT) != 0 && ue_to_text(&form, (ue_bytes){object, length}) == UE_OK)
		REQUIRE(ue_from_text(&back, UE_KIND_ANY, ue_view(form)) == UE_OK);
	ue_buffer_free(&form);
	ue_buffer_free(&back);
	free(object);
	return 0;
}
