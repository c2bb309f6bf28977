#include "mac.h"

_Static_assert(MAC_BYTES == UE_TAG_BYTES, "HMAC is cut alike for both");

ue_result
derive_mac_key(uint8_t mac_key[MAC_KEY_BYTES], const ue_secret_key *key)
{
	return derive(mac_key, "ue3 MAC key", ONE_SUITE(key->name.suite),
				  PARTS({key->seed, SEED_BYTES}));
}

ue_result
hash_mac_key(uint8_t hash[SEED_BYTES], ue_suite suite, const uint8_t *mac_key)
{
	TRY(derive(hash, "ue3 MAC key hash", ONE_SUITE(suite), PARTS({mac_key, MAC_KEY_BYTES})));
	/* It is part of the public key. */
	DECLASSIFY(hash, SEED_BYTES);
	return UE_OK;
}

/* Of the untagged form, so that a tag can be removed without a key. */
static ue_result
compute_mac(uint8_t out[MAC_BYTES], const uint8_t *value, const layout *l, authenticator *mac)
{
	stored_ciphertext header = *(const stored_ciphertext *) value;

	if (l->tag_size > 0)
	{
		layout untagged = value_layout(&l->info, 0);

		write_header(&header, &untagged);
	}
	return authenticator_tag(
		out, mac,
		PARTS({&header, sizeof header}, {value + l->blocks_at, l->mac_at - l->blocks_at}));
}

ue_result
mac_write(uint8_t *value, const layout *l, authenticator *mac)
{
	if (!ue_authenticates(l->info.key.suite))
		return UE_OK;
	TRY(compute_mac(value + l->mac_at, value, l, mac));
	/* It is part of the ciphertext. */
	DECLASSIFY(value + l->mac_at, MAC_BYTES);
	return UE_OK;
}

ue_result
mac_check(const uint8_t *value, const layout *l, authenticator *mac)
{
	/* For a forged value, this is the secret that would make it good. */
	uint8_t right[MAC_BYTES];

	if (!ue_authenticates(l->info.key.suite))
		return UE_OK;

	ue_result result = compute_mac(right, value, l, mac);

	if (result == UE_OK && !secrets_equal(right, value + l->mac_at, MAC_BYTES))
		result = FAIL(UE_ERR_NOT_AUTHENTIC,
					  "the value is not authentic: it was forged or has been altered");
	ue_wipe(right, sizeof right);
	return result;
}
