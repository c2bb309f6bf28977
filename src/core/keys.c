/* KeyGen: everything in a key follows from its 32-byte seed. */
#include "keys.h"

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
	parts seed = PARTS({key->stored.seed, SEED_BYTES});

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
				ue_label(&key->name).phrase);
}

/* A secret key stores its id, so that decryption finds it without computing B. */
static ue_result
generate_key(ue_buffer *out, ue_key_name name)
{
	TRY(suite_check(name.suite));

	ue_secret_key key = {.name = name};
	ue_buffer public_key = {0};
	ue_result result = random_secret(key.stored.seed, SEED_BYTES);

	if (result == UE_OK)
		result = compute_public_key(&public_key, &key);
	if (result == UE_OK)
	{
		memcpy(name.id, ((const stored_public_key *) public_key.data)->prefix.key.id,
			   sizeof name.id);
		key.stored.prefix = make_prefix(UE_KIND_SECRET_KEY, &name);
		result = secret_key_finish(&key.stored);
	}
	if (result == UE_OK)
		result = buffer_allocate(out, sizeof key.stored);
	if (result == UE_OK)
		memcpy(out->data, &key.stored, sizeof key.stored);
	ue_buffer_free(&public_key);
	ue_wipe(&key, sizeof key);
	return result;
}

ue_result
ue_keygen(ue_buffer *key, ue_suite suite)
{
	ue_key_name name = {.suite = suite == UE_SUITE_DEFAULT ? UE_SUITE_128_AES : suite};

	*key = (ue_buffer){0};
	TRY(random_secret(name.keyring, sizeof name.keyring));
	/* A keyring's id is public. */
	DECLASSIFY(name.keyring, sizeof name.keyring);
	return generate_key(key, name);
}

ue_result
ue_next_key(ue_buffer *key, const ue_secret_key *current, ue_suite suite)
{
	ue_key_name name = current->name;

	*key = (ue_buffer){0};
	if (name.epoch == UINT32_MAX)
		return FAIL(UE_ERR_TOO_LARGE, "the keyring is at its last epoch, %u", name.epoch);
	name.epoch++;
	if (suite != UE_SUITE_DEFAULT)
		name.suite = suite;
	return generate_key(key, name);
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
	if (key != NULL)
		matrix_release(&key->a_b);
	release(key);
}
