/* KeyGen: everything in a key but its chain follows from its 32-byte seed. */
#include "keys.h"
#include "integrity.h"
#include "keyset.h"
#include "secret_key.h"

static ue_result
open_matrix_a(generator *uniform, const stored_public_key *key)
{
	return generator_open(uniform, "ue1 key A", ONE_SUITE(key->prefix.key.suite),
						  PARTS({key->matrix_seed, SEED_BYTES}));
}

/* B = A.S + E.  The id in key's name is not used: the result carries the true one. */
static ue_result
compute_public_key(ue_buffer *out, const ue_secret_key *key)
{
	suite_pair suite = ONE_SUITE(key->name.suite);
	parts seed = PARTS({key->seed, SEED_BYTES});

	TRY(buffer_allocate(out, public_key_size(key->name.suite)));

	stored_public_key *stored = (stored_public_key *) out->data;
	secret_matrix s = {0};
	generator uniform = {0};
	generator errors = {0};

	stored->prefix = make_prefix(UE_KIND_PUBLIC_KEY, &key->name);

	ue_result result = derive(stored->matrix_seed, "ue1 key A seed", suite, seed);

	if (result == UE_OK)
		result = open_matrix_a(&uniform, stored);
	if (result == UE_OK)
		result = generator_open(&errors, "ue1 key E", suite, seed);
	if (result == UE_OK)
		result = secret_matrix_expand(&s, key, BLOCK_COLUMNS);
	if (result == UE_OK)
		result = lwe_samples(stored->b, &s, &uniform, &errors, 0, s.n);
	/* This is the public key. */
	DECLASSIFY(out->data, out->size);
	if (result == UE_OK)
		result = public_key_finish(stored);
	release(s.entries);
	generator_close(&uniform);
	generator_close(&errors);
	return buffer_keep_if_ok(out, result);
}

ue_result
ue_pubkey(ue_buffer *public_key, const ue_secret_key *key)
{
	TRY(compute_public_key(public_key, key));

	const stored_public_key *stored = (const stored_public_key *) public_key->data;

	if (memcmp(stored->prefix.key.id, key->name.id, UE_KEY_ID_BYTES) == 0)
		return UE_OK;
	ue_buffer_free(public_key);
	return FAIL(UE_ERR_DAMAGED, "the secret key is damaged: its seed does not give %s",
				ue_key_to_text(&key->name).phrase);
}

/* A secret key stores its id, so that decryption finds it without computing B. */
static ue_result
write_name(stored_prefix *prefix, ue_key_name name, const uint8_t *seed)
{
	ue_buffer public_key;

	TRY(compute_public_key(&public_key, &(ue_secret_key){.name = name, .seed = seed}));
	memcpy(name.id, ((const stored_public_key *) public_key.data)->prefix.key.id, sizeof name.id);
	*prefix = make_prefix(UE_KIND_SECRET_KEY, &name);
	ue_buffer_free(&public_key);
	return UE_OK;
}

static ue_result
write_key(ue_buffer *out, ue_key_name name, chain inherited, bool adds_link)
{
	size_t length = inherited.length + adds_link;

	TRY(suite_check(name.suite));
	if (length > 1 + UE_MAX_TAG_STEPS)
		return FAIL(UE_ERR_TOO_LARGE,
					"the keyring's tags have changed %d times, which is the limit",
					UE_MAX_TAG_STEPS);
	TRY(buffer_allocate(out, secret_key_size(length)));

	/* Both versions start alike. */
	stored_searchable_key *key = (stored_searchable_key *) out->data;

	TRY(random_secret(key->seed, SEED_BYTES));
	TRY(write_name(&key->prefix, name, key->seed));
	if (length > 0)
	{
		key->prefix.version = SEARCH_VERSION;
		key->n_steps = (uint16_t) (length - 1);
	}
	if (inherited.length > 0)
		memcpy(key->links, inherited.links, inherited.length * LINK_BYTES);
	if (adds_link)
		TRY(random_secret(key->links + inherited.length * LINK_BYTES, LINK_BYTES));
	return secret_key_finish(out->data, out->size);
}

static ue_result
first_key(ue_buffer *key, ue_suite suite, bool is_searchable)
{
	ue_key_name name = {.suite = suite == UE_SUITE_DEFAULT ? UE_SUITE_128_AES : suite};

	*key = (ue_buffer){0};
	TRY(random_secret(name.keyring, sizeof name.keyring));
	/* A keyring's id is public. */
	DECLASSIFY(name.keyring, sizeof name.keyring);
	return buffer_keep_if_ok(key, write_key(key, name, (chain){0}, is_searchable));
}

ue_result
ue_keygen(ue_buffer *key, ue_suite suite)
{
	return first_key(key, suite, false);
}

ue_result
ue_keygen_searchable(ue_buffer *key, ue_suite suite)
{
	return first_key(key, suite, true);
}

static ue_result
key_after(ue_buffer *key, ue_key_name name, ue_suite suite, chain inherited, bool adds_link)
{
	if (name.epoch == UINT32_MAX)
		return FAIL(UE_ERR_TOO_LARGE, "the keyring is at its last epoch, %u", name.epoch);
	name.epoch++;
	if (suite != UE_SUITE_DEFAULT)
		name.suite = suite;
	return buffer_keep_if_ok(key, write_key(key, name, inherited, adds_link));
}

ue_result
ue_next_key(ue_buffer *key, const ue_secret_key *current, ue_suite suite)
{
	*key = (ue_buffer){0};
	return key_after(key, current->name, suite, current->chain, false);
}

ue_result
ue_keyset_next_key(ue_buffer *key, const ue_keyset *keys, ue_suite suite, unsigned flags)
{
	size_t count = ue_keyset_count(keys);
	chain longest = {0};
	bool diverge = false;

	*key = (ue_buffer){0};
	TRY(keyset_check_one_keyring(keys));
	for (size_t i = 0; i < count; i++)
		if (ue_keyset_at(keys, i)->chain.length >= longest.length)
			longest = ue_keyset_at(keys, i)->chain;
	for (size_t i = 0; i < count; i++)
		diverge = diverge || !chain_extends(longest, ue_keyset_at(keys, i)->chain);
	if ((flags & ~(UE_NEXT_SEARCH | UE_NEXT_NEW_TAGS)) != 0)
		return FAIL(UE_ERR_ARGUMENT, "unknown flag");
	if (flags == UE_NEXT_NEW_TAGS && longest.length == 0)
		return FAIL(UE_ERR_ARGUMENT, "the keyring is not searchable, so it has no tags to change");
	return key_after(key, ue_keyset_at(keys, count - 1)->name, suite, longest,
					 longest.length == 0 ? flags != 0 : diverge || (flags & UE_NEXT_NEW_TAGS) != 0);
}

ue_result
public_key_expand(ue_public_key *key, const ue_key_name *name, const stored_public_key *stored)
{
	size_t n = suite_dimension(name->suite);

	key->name = *name;
	TRY(matrix_allocate(&key->a_b, n, n + BLOCK_COLUMNS));
	TRY(matrix_fill(&key->a_b, 0, n, row_major(stored->b, n, BLOCK_COLUMNS)));

	generator uniform;
	ue_result result = open_matrix_a(&uniform, stored);

	if (result == UE_OK)
		result = lwe_expand_uniform(&key->a_b, 0, &uniform, 0, n);
	generator_close(&uniform);
	return result;
}

ue_result
ue_public_key_load(ue_public_key **key, ue_bytes binary)
{
	ue_info info;

	*key = NULL;
	TRY(ue_validate(UE_KIND_PUBLIC_KEY, binary));
	TRY(ue_inspect(&info, UE_KIND_PUBLIC_KEY, binary));

	ue_public_key *loaded = allocate_zeroed(sizeof *loaded);
	ue_result result =
		loaded == NULL ? OUT_OF_MEMORY() : public_key_expand(loaded, &info.key, binary.data);

	if (result == UE_OK)
		*key = loaded;
	else
		ue_public_key_free(loaded);
	return result;
}

size_t
ue_public_key_memory(const ue_public_key *key)
{
	return matrix_memory(&key->a_b);
}

void
ue_public_key_free(ue_public_key *key)
{
	if (key == NULL || !is_last_to_let_go(&key->borrowers))
		return;
	matrix_release(&key->a_b);
	release(key);
}
