/* Making and expanding tokens.  Their coins come from the keys, so they need not be stored. */
#include "token.h"
#include "integrity.h"
#include "lwe/zero.h"

static stored_token *
start_token(ue_buffer *out, ue_token_type type, const ue_key_name *from, const ue_key_name *to,
			ue_bytes public_key, bool has_steps)
{
	size_t size = token_size(type, from->suite, to->suite) + (has_steps ? sizeof(stored_steps) : 0);

	if (buffer_allocate(out, size) != UE_OK)
		return NULL;

	stored_token *token = (stored_token *) out->data;

	token->prefix = make_prefix(UE_KIND_TOKEN, to);
	token->old_key = name_to_stored(from);
	token->type = (uint8_t) type;
	memcpy(token->body, public_key.data, public_key.size);
	return token;
}

/* Version 1 serves wherever a compact token keeps tags as they are. */
static void
write_what_becomes_of_tags(ue_buffer *out, chain steps, bool refuses_tags)
{
	stored_token *token = (stored_token *) out->data;
	stored_steps *stored = (stored_steps *) (out->data + out->size) - 1;

	if (steps.length == 0 && !refuses_tags)
		return;
	token->prefix.version = SEARCH_VERSION;
	token->type = refuses_tags ? TYPE_REFUSES_TAGS : TYPE_MOVES_TAGS;
	if (refuses_tags)
		return;
	memset(stored, 0, sizeof *stored);
	stored->count = (uint16_t) steps.length;
	memcpy(stored->links, steps.links, steps.length * LINK_BYTES);
}

static ue_result
finish_token(ue_buffer *out, ue_result result, chain steps, bool refuses_tags)
{
	if (result == UE_OK)
	{
		/* The token goes to the server: under LWE its rows show nothing of either key. */
		DECLASSIFY(out->data, out->size);
		write_what_becomes_of_tags(out, steps, refuses_tags);
		result = token_finish((stored_token *) out->data, out->size);
	}
	return buffer_keep_if_ok(out, result);
}

/* A token from a wrong S_old would destroy every value, so the seed must give the key's id. */
static ue_result
expand_old_secret(secret_matrix *s, const ue_secret_key *key)
{
	ue_buffer public_key;

	TRY(ue_pubkey(&public_key, key));
	ue_buffer_free(&public_key);
	return secret_matrix_expand(s, key, BLOCK_COLUMNS);
}

/* Takes 2^shift.S_old[row] from 512 stored coefficients. */
static void
subtract_secret_row(uint8_t *stored, const secret_matrix *s_old, size_t row, size_t shift)
{
	for (size_t j = 0; j < BLOCK_COLUMNS; j++, stored += COEFFICIENT_BYTES)
	{
		uint32_t coefficient = load16(stored) | (uint32_t) stored[2] << 16;

		store24(stored, coefficient - ((uint32_t) s_old->entries[j * s_old->n + row] << shift));
	}
}

static ue_result
open_token_a(generator *uniform, suite_pair suites, const uint8_t *seed)
{
	return generator_open(uniform, "ue1 token a", suites, PARTS({seed, SEED_BYTES}));
}

/* The seed of a, then a.S_new + e - 2^(8 + 8j).S_old[i] for each byte j and row i. */
static ue_result
write_compact_rows(uint8_t *out, const secret_matrix *s_old, const ue_secret_key *old_key,
				   const ue_secret_key *new_key)
{
	const size_t row_size = BLOCK_COLUMNS * COEFFICIENT_BYTES;
	suite_pair suites = {old_key->name.suite, new_key->name.suite};
	parts seeds = PARTS({old_key->seed, SEED_BYTES}, {new_key->seed, SEED_BYTES});
	secret_matrix s_new = {0};
	generator uniform = {0};
	generator errors = {0};
	ue_result result = derive(out, "ue1 token a seed", suites, seeds);

	if (result == UE_OK)
		result = open_token_a(&uniform, suites, out);
	if (result == UE_OK)
		result = generator_open(&errors, "ue1 token e", suites, seeds);
	if (result == UE_OK)
		result = secret_matrix_expand(&s_new, new_key, BLOCK_COLUMNS);
	for (uint32_t digit = 0; digit < COMPACT_DIGITS && result == UE_OK; digit++)
	{
		uint8_t *rows = out + SEED_BYTES + digit * s_old->n * row_size;

		result = lwe_samples(rows, &s_new, &uniform, &errors, digit, s_old->n);
		for (size_t i = 0; i < s_old->n && result == UE_OK; i++)
			subtract_secret_row(rows + i * row_size, s_old, i, DROPPED_BITS + 8 * digit);
	}
	release(s_new.entries);
	generator_close(&uniform);
	generator_close(&errors);
	return result;
}

ue_result
ue_tokengen(ue_buffer *token, const ue_secret_key *old_key, const ue_secret_key *new_key)
{
	ue_buffer public_key;
	secret_matrix s_old = {0};

	*token = (ue_buffer){0};
	TRY(check_token_direction(UE_TOKEN_COMPACT, &old_key->name, &new_key->name));
	TRY(ue_pubkey(&public_key, new_key));

	bool carries_tags = ue_tags_carry_over(old_key, new_key);
	chain steps = carries_tags && old_key->chain.length > 0
					  ? chain_after(new_key->chain, old_key->chain)
					  : (chain){0};
	stored_token *stored = start_token(token, UE_TOKEN_COMPACT, &old_key->name, &new_key->name,
									   ue_view(public_key), steps.length > 0);
	ue_result result = stored == NULL ? UE_ERR_MEMORY : expand_old_secret(&s_old, old_key);

	if (result == UE_OK)
		result = write_compact_rows(stored->body + public_key.size, &s_old, old_key, new_key);
	release(s_old.entries);
	ue_buffer_free(&public_key);
	return finish_token(token, result, steps, !carries_tags);
}

/* Zero(pk_new) - (0, 2^(8 + j).S_old[i]) for each bit j and row i. */
static ue_result
write_public_rows(uint8_t *out, wide_block *masks, const secret_matrix *s_old,
				  const ue_public_key *new_key, generator *coins)
{
	for (uint32_t digit = 0; digit < PUBLIC_DIGITS; digit++)
	{
		for (uint32_t row = 0; row < s_old->n; row++)
		{
			if (row % BATCH_ROWS == 0)
				TRY(zero_compute(masks, BATCH_ROWS, BLOCK_COLUMNS, new_key, coins,
								 (stream_index){digit, row}));
			for (size_t j = 0; j < new_key->a_b.columns; j++, out += COEFFICIENT_BYTES)
				store24(out, masks[row % BATCH_ROWS].at[j]);
			subtract_secret_row(out - BLOCK_COLUMNS * COEFFICIENT_BYTES, s_old, row,
								DROPPED_BITS + digit);
		}
	}
	return UE_OK;
}

static ue_result
make_public_token(ue_buffer *token, const ue_secret_key *old_key, const ue_public_key *new_key,
				  ue_bytes public_key)
{
	TRY(check_token_direction(UE_TOKEN_PUBLIC, &old_key->name, &new_key->name));

	suite_pair suites = {old_key->name.suite, new_key->name.suite};
	const uint8_t *verified_digest = ((const stored_public_key *) public_key.data)->digest;
	stored_token *stored =
		start_token(token, UE_TOKEN_PUBLIC, &old_key->name, &new_key->name, public_key, false);
	wide_block *masks = allocate(BATCH_ROWS * sizeof *masks);
	secret_matrix s_old = {0};
	generator coins = {0};
	ue_result result =
		stored == NULL || masks == NULL ? OUT_OF_MEMORY() : expand_old_secret(&s_old, old_key);

	if (result == UE_OK)
		result =
			generator_open(&coins, "ue1 token zero", suites,
						   PARTS({old_key->seed, SEED_BYTES}, {verified_digest, DIGEST_BYTES}));
	if (result == UE_OK)
		result = write_public_rows(stored->body + public_key.size, masks, &s_old, new_key, &coins);
	generator_close(&coins);
	release(s_old.entries);
	release(masks);
	return finish_token(token, result, (chain){0}, false);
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
read_what_becomes_of_tags(ue_token *token, const stored_token *stored)
{
	const stored_steps *steps = token_steps(stored, &token->info);

	token->refuses_tags = stored->type == UE_TOKEN_PUBLIC || stored->type == TYPE_REFUSES_TAGS;
	if (steps == NULL)
		return UE_OK;

	size_t size = steps->count * LINK_BYTES;
	uint8_t *links = allocate(size);

	if (links == NULL)
		return OUT_OF_MEMORY();
	token->steps = (chain){memcpy(links, steps->links, size), steps->count};
	CLASSIFY(links, size);
	return UE_OK;
}

static ue_result
expand_token(ue_token *token, const stored_token *stored)
{
	suite_pair suites = {token->info.old_key.suite, token->info.key.suite};
	size_t n_old = suite_dimension(suites.from);
	size_t n_new = suite_dimension(suites.to);
	size_t rows = token_digits(token->info.token_type) * n_old;
	const uint8_t *rest = stored->body + public_key_size(suites.to);

	memcpy(token->digest, stored->digest, DIGEST_BYTES);
	TRY(read_what_becomes_of_tags(token, stored));
	TRY(public_key_expand(&token->new_key, &token->info.key,
						  (const stored_public_key *) stored->body));
	TRY(matrix_allocate(&token->switching, rows, n_new + BLOCK_COLUMNS));
	if (token->info.token_type == UE_TOKEN_PUBLIC)
		return matrix_fill(&token->switching, 0, 0, row_major(rest, rows, n_new + BLOCK_COLUMNS));
	TRY(matrix_fill(&token->switching, 0, n_new,
					row_major(rest + SEED_BYTES, rows, BLOCK_COLUMNS)));

	generator uniform;
	ue_result result = open_token_a(&uniform, suites, rest);

	for (uint32_t digit = 0; digit < COMPACT_DIGITS && result == UE_OK; digit++)
		result = lwe_expand_uniform(&token->switching, digit * n_old, &uniform, digit, n_old);
	generator_close(&uniform);
	return result;
}

ue_result
ue_token_load(ue_token **token, ue_bytes binary)
{
	*token = NULL;
	TRY(ue_validate(UE_KIND_TOKEN, binary));

	ue_token *loaded = allocate_zeroed(sizeof *loaded);
	ue_result result =
		loaded == NULL ? OUT_OF_MEMORY() : ue_inspect(&loaded->info, UE_KIND_TOKEN, binary);

	if (result == UE_OK)
		result = expand_token(loaded, binary.data);
	if (result == UE_OK)
		*token = loaded;
	else
		ue_token_free(loaded);
	return result;
}

size_t
ue_token_memory(const ue_token *token)
{
	return matrix_memory(&token->switching) + ue_public_key_memory(&token->new_key) +
		   token->steps.length * LINK_BYTES;
}

void
ue_token_free(ue_token *token)
{
	if (token == NULL || !is_last_to_let_go(&token->borrowers))
		return;
	matrix_release(&token->switching);
	matrix_release(&token->new_key.a_b);
	release((void *) token->steps.links);
	release(token);
}
