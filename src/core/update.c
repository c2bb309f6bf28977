/*
 * Update: round(digits(c1).token + (0, 256.c2) + Zero(pk_new)).  Blocks queue up, across values,
 * and go through the kernel together.
 */
#include "lwe/block.h"
#include "tag.h"
#include "token.h"

typedef struct queued_block
{
	const uint8_t *from;
	uint8_t *to;
	size_t columns;
	/* The value that it is a block of, and which one. */
	const ue_bytes *value;
	uint32_t index;
} queued_block;

struct ue_updater
{
	const ue_token *token;
	atomic_bool in_use;
	zero_pool pool;
	queued_block queue[BATCH_ROWS];
	size_t queued;
	/* Scratch for capacity blocks; a single update never pays for a batch's. */
	size_t capacity;
	wide_block *sums;
	int8_t *digits;
};

/* In a seeded update each value has a generator of its own, open while its blocks go by. */
typedef struct seeded_coins
{
	const ue_updater *updater;
	ue_bytes seed;
	const ue_bytes *value;
	generator source;
} seeded_coins;

ue_result
ue_updater_new(ue_updater **updater, const ue_token *token)
{
	*updater = allocate_zeroed(sizeof **updater);
	if (*updater == NULL)
		return OUT_OF_MEMORY();
	(*updater)->token = token;
	borrow(&token->borrowers);
	(*updater)->pool.key = &token->new_key;
	return UE_OK;
}

void
ue_updater_free(ue_updater *updater)
{
	if (updater != NULL)
	{
		zero_pool_release(&updater->pool);
		release(updater->sums);
		release(updater->digits);
		ue_token_free((ue_token *) updater->token);
	}
	release(updater);
}

static uint64_t
added_noise(const ue_info *token)
{
	return noise_of_update(token->token_type, token->old_key.suite, token->key.suite);
}

static ue_result
check_update(bool *needed, const ue_token *loaded, const ue_info *value)
{
	const ue_info *token = &loaded->info;

	if (ue_same_key(&value->key, &token->key) ||
		(ue_same_keyring(&value->key, &token->key) && value->key.epoch > token->key.epoch))
		return UE_OK;
	if (!ue_same_key(&value->key, &token->old_key))
		return FAIL(UE_ERR_WRONG_KEY,
					"wrong token: the value is under %s, but the token starts from %s",
					ue_key_to_text(&value->key).phrase, ue_key_to_text(&token->old_key).phrase);
	if (value->version == SEARCH_VERSION && loaded->refuses_tags)
		return FAIL(
			UE_ERR_TAG, "the value has a tag, which %s",
			token->token_type == UE_TOKEN_PUBLIC
				? "a public token cannot carry"
				: "this token cannot carry: its new key's chain does not go on from the old one's");
	/* The header's variance is at most the limit, so this cannot wrap. */
	if (added_noise(token) > VARIANCE_LIMIT - value->variance)
		return FAIL(UE_ERR_BUDGET,
					"the value's noise budget is spent: another update could make it unreadable");
	*needed = true;
	return UE_OK;
}

ue_result
ue_update_needed(bool *needed, const ue_token *token, ue_bytes head)
{
	ue_info value;

	*needed = false;
	TRY(ue_inspect(&value, UE_KIND_CIPHERTEXT, head));
	return check_update(needed, token, &value);
}

static ue_result
reserve(ue_updater *updater, size_t blocks)
{
	if (blocks <= updater->capacity)
		return UE_OK;
	release(updater->sums);
	release(updater->digits);
	updater->sums = allocate(blocks * sizeof *updater->sums);
	updater->digits = allocate(blocks * updater->token->switching.rows);
	updater->capacity = updater->sums != NULL && updater->digits != NULL ? blocks : 0;
	return updater->capacity == 0 ? OUT_OF_MEMORY() : UE_OK;
}

static ue_result
draw_seeded(void *state, uint32_t mask, int8_t *samples, size_t count)
{
	seeded_coins *coins = state;
	const ue_token *token = coins->updater->token;
	const queued_block *block = &coins->updater->queue[mask];

	if (coins->value != block->value)
	{
		suite_pair suites = {token->info.old_key.suite, token->info.key.suite};

		generator_close(&coins->source);
		TRY(generator_open(&coins->source, "ue1 seeded zero", suites,
						   PARTS(coins->seed, {token->digest, DIGEST_BYTES}, *block->value)));
		coins->value = block->value;
	}
	return generator_noise(&coins->source, (stream_index){0, block->index}, samples, count);
}

static ue_result
start_from_masks(ue_updater *updater, size_t count, size_t columns, seeded_coins *seeded)
{
	const ue_public_key *key = &updater->token->new_key;
	size_t size = (key->a_b.rows + columns) * sizeof(uint32_t);

	if (seeded != NULL)
		return zero_from_coins(updater->sums, count, columns, key,
							   (coin_source){draw_seeded, seeded});
	/* A batch this large is bound by arithmetic already, and gains nothing from the pool. */
	if (count >= BATCH_ROWS / 4)
		return zero_random(updater->sums, count, columns, key);
	for (size_t i = 0; i < count; i++)
	{
		wide_block *mask;

		TRY(zero_take(&mask, &updater->pool, columns, count - i));
		memcpy(updater->sums[i].at, mask->at, size);
		ue_wipe(mask->at, size);
	}
	return UE_OK;
}

static ue_result
flush(ue_updater *updater, seeded_coins *seeded)
{
	const ue_token *token = updater->token;
	size_t n_old = suite_dimension(token->info.old_key.suite);
	size_t n_new = suite_dimension(token->info.key.suite);
	size_t depth = token->switching.rows;
	size_t count = updater->queued;
	size_t columns = 0;

	if (count == 0)
		return UE_OK;
	updater->queued = 0;
	for (size_t i = 0; i < count; i++)
		columns = max_size(columns, updater->queue[i].columns);
	TRY(reserve(updater, count));
	TRY(start_from_masks(updater, count, columns, seeded));
	for (size_t i = 0; i < count; i++)
	{
		const queued_block *block = &updater->queue[i];

		block_digits(updater->digits + i * depth, block->from, n_old, token->info.token_type);
		block_add_stored(updater->sums[i].at + n_new, block->from + n_old * sizeof(uint16_t),
						 block->columns);
	}

	product job = {.sums = updater->sums->at,
				   .sums_stride = WIDE_STRIDE,
				   .left = updater->digits,
				   .left_stride = depth,
				   .rows = count,
				   .is_small = token->info.token_type == UE_TOKEN_PUBLIC};

	TRY(matrix_multiply(job, &token->switching, n_new + columns));
	for (size_t i = 0; i < count; i++)
		block_round(updater->queue[i].to, &updater->sums[i], n_new + updater->queue[i].columns);
	return UE_OK;
}

static ue_result
move_tag(uint8_t *updated, const ue_token *token, ue_bytes ciphertext)
{
	ue_tag_info tag;

	TRY(tag_read(&tag, ciphertext));
	TRY(chain_move_tag(tag.tag, token->steps));
	tag_write(updated, &tag);
	return UE_OK;
}

/* Writes the new value's header, tag and tail, and queues its blocks. */
static ue_result
enqueue(ue_buffer *out, ue_updater *updater, const ue_bytes *given, seeded_coins *seeded)
{
	ue_bytes ciphertext = *given;
	const ue_info *token = &updater->token->info;
	const uint8_t *stored = ciphertext.data;
	bool needed = false;
	ue_info value;

	TRY(inspect_whole(&value, UE_KIND_CIPHERTEXT, ciphertext));
	TRY(check_update(&needed, updater->token, &value));
	if (!needed)
	{
		TRY(buffer_allocate(out, ciphertext.size));
		memcpy(out->data, stored, ciphertext.size);
		return UE_OK;
	}

	size_t shift = tag_size(&value);

	value.key = token->key;
	value.variance += added_noise(token);
	TRY(buffer_allocate(out, ciphertext_size(&value) + shift));
	write_ciphertext_header(out->data, &value);
	if (shift > 0)
		TRY(move_tag(out->data, updater->token, ciphertext));
	memcpy(out->data + out->size - tail_size(&value), stored + ciphertext.size - tail_size(&value),
		   tail_size(&value));
	for (uint32_t b = 0; b < block_count(&value); b++)
	{
		updater->queue[updater->queued++] =
			(queued_block){stored + shift + block_offset(token->old_key.suite, b),
						   out->data + shift + block_offset(token->key.suite, b),
						   block_columns(&value, b), given, b};
		if (updater->queued == BATCH_ROWS)
			TRY(flush(updater, seeded));
	}
	return UE_OK;
}

static ue_result
update_all(ue_buffer *updated, ue_updater *updater, const ue_bytes *ciphertexts, size_t count,
		   seeded_coins *seeded)
{
	ue_result result = UE_OK;

	for (size_t i = 0; i < count; i++)
		updated[i] = (ue_buffer){0};
	if (seeded != NULL && seeded->seed.size < UE_MIN_SEED_BYTES)
		return FAIL(UE_ERR_ARGUMENT, "the seed has %zu bytes, and needs at least %d",
					seeded->seed.size, UE_MIN_SEED_BYTES);
	TRY(start_using(&updater->in_use, "updater"));
	for (size_t i = 0; i < count && result == UE_OK; i++)
		result = enqueue(&updated[i], updater, &ciphertexts[i], seeded);
	if (result == UE_OK)
		result = flush(updater, seeded);
	if (result != UE_OK)
	{
		updater->queued = 0;
		ue_wipe(updater->sums, updater->capacity * sizeof *updater->sums);
		for (size_t i = 0; i < count; i++)
			ue_buffer_free(&updated[i]);
	}
	return stop_using(&updater->in_use, result);
}

ue_result
ue_update_many(ue_buffer *updated, ue_updater *updater, const ue_bytes *ciphertexts, size_t count)
{
	return update_all(updated, updater, ciphertexts, count, NULL);
}

ue_result
ue_update(ue_buffer *updated, ue_updater *updater, ue_bytes ciphertext)
{
	return update_all(updated, updater, &ciphertext, 1, NULL);
}

ue_result
ue_update_many_seeded(ue_buffer *updated, ue_updater *updater, const ue_bytes *ciphertexts,
					  size_t count, ue_bytes seed)
{
	seeded_coins coins = {.updater = updater, .seed = seed};
	ue_result result = update_all(updated, updater, ciphertexts, count, &coins);

	generator_close(&coins.source);
	return result;
}

ue_result
ue_update_seeded(ue_buffer *updated, ue_updater *updater, ue_bytes ciphertext, ue_bytes seed)
{
	return ue_update_many_seeded(updated, updater, &ciphertext, 1, seed);
}
