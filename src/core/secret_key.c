#include "secret_key.h"

static ue_result
secret_key_check(uint8_t check[DIGEST_BYTES], ue_bytes key)
{
	return digest(check, PARTS({key.data, key.size - KEY_CHECK_BYTES}));
}

ue_result
secret_key_finish(uint8_t *key, size_t size)
{
	uint8_t check[DIGEST_BYTES] = {0};
	ue_result result = secret_key_check(check, (ue_bytes){key, size});

	memcpy(key + size - KEY_CHECK_BYTES, check, KEY_CHECK_BYTES);
	ue_wipe(check, sizeof check);
	return result;
}

ue_result
secret_key_read(ue_secret_key *key, ue_bytes binary)
{
	const stored_searchable_key *stored = binary.data;
	uint8_t check[DIGEST_BYTES];
	layout l;

	TRY(read_header(&l, UE_KIND_SECRET_KEY, binary));
	binary.size = min_size(binary.size, l.info.size);
	TRY(read_whole(&l, UE_KIND_SECRET_KEY, binary));
	*key = (ue_secret_key){.name = l.info.key,
						   .seed = stored->seed,
						   .chain = {stored->links, l.chain_length},
						   .binary = binary};
	CLASSIFY(key->seed, SEED_BYTES);
	CLASSIFY(key->chain.links, key->chain.length * LINK_BYTES);

	const uint8_t *expected = (const uint8_t *) binary.data + binary.size - KEY_CHECK_BYTES;
	ue_result result = secret_key_check(check, binary);

	if (result == UE_OK && !secrets_equal(check, expected, KEY_CHECK_BYTES))
		result =
			FAIL(UE_ERR_DAMAGED, "the secret key is mistyped or damaged: it fails its checksum");
	ue_wipe(check, sizeof check);
	return result;
}
