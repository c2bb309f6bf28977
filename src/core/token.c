/* Making and expanding tokens.  Their coins come from the keys, so they need not be stored. */
#include "token.h"
#include "integrity.h"
#include "mac.h"

/* A token from a wrong S_old would destroy every value, so the seed must give the key's id. */
static ue_result
open_old_secret(generator *secret, const ue_secret_key *key)
{
	ue_buffer public_key;

	TRY(ue_pubkey(&public_key, key));
	ue_buffer_free(&public_key);
	return open_secret_matrix(secret, key);
}

static ue_result
start_token(ue_buffer *out, const layout *l, const ue_secret_key *old_key, ue_bytes public_key)
{
	TRY(buffer_allocate(out, l->info.size));
	write_header(out->data, l);
	memcpy(((stored_token *) out->data)->body, public_key.data, public_key.size);
	return ue_authenticates(old_key->name.suite)
			   ? derive_mac_key(out->data + l->mac_keys_at, old_key)
			   : UE_OK;
}

static ue_result
finish_token(ue_buffer *out, const layout *l, chain steps)
{
	stored_steps *stored = (stored_steps *) token_steps(out->data, l);

	/* The token goes to the server: under LWE its rows show nothing of either key. */
	DECLASSIFY(out->data, l->mac_keys_at);
	if (stored != NULL && steps.length > 0)
	{
		memset(stored, 0, sizeof *stored);
		stored->count = (uint16_t) steps.length;
		memcpy(stored->links, steps.links, steps.length * LINK_BYTES);
	}
	return token_finish((stored_token *) out->data, out->size);
}

/* A compact token has the seed of a just before its rows. */
static ue_result
open_token_a(generator *uniform, suite_pair suites, const uint8_t *rows)
{
	return generator_open(uniform, "ue1 token a", suites, PARTS({rows - SEED_BYTES, SEED_BYTES}));
}

static ue_result
open_compact_sources(sample_sources *sources, uint8_t *rows, const ue_secret_key *old_key,
					 const ue_secret_key *new_key)
{
	suite_pair suites = {old_key->name.suite, new_key->name.suite};
	parts seeds = PARTS({old_key->seed, SEED_BYTES}, {new_key->seed, SEED_BYTES});

	TRY(derive(rows - SEED_BYTES, "ue1 token a seed", suites, seeds));
	/* It is part of the token. */
	DECLASSIFY(rows - SEED_BYTES, SEED_BYTES);
	TRY(open_token_a(&sources->uniform, suites, rows));
	TRY(generator_open(&sources->errors, "ue1 token e", suites, seeds));
	return open_secret_matrix(&sources->secret, new_key);
}

static ue_result
write_compact_rows(uint8_t *rows, const ue_secret_key *old_key, const ue_secret_key *new_key)
{
	suite_pair suites = {old_key->name.suite, new_key->name.suite};
	sample_sources sources = {0};
	generator old_secret = {0};
	ue_result result = open_old_secret(&old_secret, old_key);

	if (result == UE_OK)
		result = open_compact_sources(&sources, rows, old_key, new_key);
	if (result == UE_OK)
		result = family_of(suites.to)->write_compact_rows(rows, suites, &old_secret, &sources);
	close_sources(&sources);
	generator_close(&old_secret);
	return result;
}

ue_result
ue_tokengen(ue_buffer *token, const ue_secret_key *old_key, const ue_secret_key *new_key)
{
	ue_buffer public_key;

	*token = (ue_buffer){0};
	TRY(check_token_exists(UE_TOKEN_COMPACT, &old_key->name, &new_key->name));
	TRY(ue_pubkey(&public_key, new_key));

	bool carries_tags = ue_tags_carry_over(old_key, new_key);
	chain steps = carries_tags && old_key->chain.length > 0
					  ? chain_after(new_key->chain, old_key->chain)
					  : (chain){0};
	layout l = token_layout(UE_TOKEN_COMPACT, &old_key->name, &new_key->name,
							!carries_tags      ? TAG_IS_REFUSED
							: steps.length > 0 ? TAG_IS_MOVED
											   : TAG_IS_KEPT);
	ue_result result = start_token(token, &l, old_key, ue_view(public_key));

	ue_buffer_free(&public_key);
	if (result == UE_OK && ue_authenticates(new_key->name.suite))
		result = derive_mac_key(token->data + l.mac_keys_at + MAC_KEY_BYTES, new_key);
	if (result == UE_OK)
		result = write_compact_rows(token->data + l.rows_at, old_key, new_key);
	if (result == UE_OK)
		result = finish_token(token, &l, steps);
	return buffer_keep_if_ok(token, result);
}

static ue_result
make_public_token(ue_buffer *token, const ue_secret_key *old_key, const ue_public_key *new_key,
				  ue_bytes public_key)
{
	TRY(check_token_exists(UE_TOKEN_PUBLIC, &old_key->name, &new_key->name));

	layout l = token_layout(UE_TOKEN_PUBLIC, &old_key->name, &new_key->name, TAG_IS_REFUSED);
	suite_pair suites = token_suites(&l.info);
	const uint8_t *verified_digest = ((const stored_public_key *) public_key.data)->digest;
	generator old_secret = {0};
	generator coins = {0};
	ue_result result = start_token(token, &l, old_key, public_key);

	if (result == UE_OK)
		result = open_old_secret(&old_secret, old_key);
	if (result == UE_OK)
		result =
			generator_open(&coins, "ue1 token zero", suites,
						   PARTS({old_key->seed, SEED_BYTES}, {verified_digest, DIGEST_BYTES}));
	if (result == UE_OK)
		result = family_of(suites.to)->write_public_rows(token->data + l.rows_at, suites,
														 &old_secret, new_key->matrix.data, &coins);
	if (result == UE_OK)
		result = finish_token(token, &l, (chain){0});
	generator_close(&coins);
	generator_close(&old_secret);
	return buffer_keep_if_ok(token, result);
}

ue_result
ue_tokengen_public(ue_buffer *token, const ue_secret_key *old_key, ue_bytes new_public_key)
{
	ue_public_key *new_key;

	*token = (ue_buffer){0};
	TRY(ue_public_key_load(&new_key, new_public_key));

	ue_result result = make_public_token(token, old_key, new_key, new_public_key);

	ue_public_key_free(new_key);
	return result;
}

static ue_result
copy_steps(chain *copy, const stored_steps *steps)
{
	size_t size = steps->count * LINK_BYTES;
	uint8_t *links = allocate(size);

	if (links == NULL)
		return OUT_OF_MEMORY();
	*copy = (chain){memcpy(links, steps->links, size), steps->count};
	CLASSIFY(links, size);
	return UE_OK;
}

static void
copy_mac_key(uint8_t mac_key[MAC_KEY_BYTES], const ue_key_name *key, const uint8_t *stored)
{
	if (ue_authenticates(key->suite))
		memcpy(mac_key, stored, MAC_KEY_BYTES);
	CLASSIFY(mac_key, MAC_KEY_BYTES);
}

static ue_result
expand_token(ue_token *token, const stored_token *stored, const layout *l)
{
	stored_samples samples = {.rows = (const uint8_t *) stored + l->rows_at};
	stored_samples new_key;

	token->info = l->info;
	token->tags = l->tags;
	memcpy(token->digest, stored->digest, DIGEST_BYTES);
	copy_mac_key(token->old_mac_key, &l->info.old_key, (const uint8_t *) stored + l->mac_keys_at);
	copy_mac_key(token->new_mac_key, &l->info.key,
				 (const uint8_t *) stored + l->steps_at - MAC_KEY_BYTES);
	if (token_steps(stored, l) != NULL)
		TRY(copy_steps(&token->steps, token_steps(stored, l)));

	ue_result result = open_key_samples(&new_key, stored->body, &l->info.key);

	if (result == UE_OK && l->info.token_type == UE_TOKEN_COMPACT)
		result = open_token_a(&samples.uniform, token_suites(&l->info), samples.rows);
	if (result == UE_OK)
		result = family_of(l->info.key.suite)
					 ->expand_token(&token->matrices, &l->info, &new_key, &samples);
	generator_close(&samples.uniform);
	generator_close(&new_key.uniform);
	return result;
}

ue_result
ue_token_load(ue_token **token, ue_bytes binary)
{
	layout l;

	*token = NULL;
	TRY(ue_validate(UE_KIND_TOKEN, binary));
	TRY(read_header(&l, UE_KIND_TOKEN, binary));

	ue_token *loaded = allocate_zeroed(sizeof *loaded);
	ue_result result = loaded == NULL ? OUT_OF_MEMORY() : expand_token(loaded, binary.data, &l);

	if (result == UE_OK)
		*token = loaded;
	else
		ue_token_free(loaded);
	return result;
}

size_t
ue_token_memory(const ue_token *token)
{
	return token->matrices.memory + token->steps.length * LINK_BYTES;
}

void
ue_token_free(ue_token *token)
{
	if (token == NULL || !is_last_to_let_go(&token->borrowers))
		return;
	family_of(token->info.key.suite)->free_expanded(token->matrices.data);
	release((void *) token->steps.links);
	release(token);
}
