/* Enc, Dec and Update.  A block is quick enough by itself, so nothing is queued or kept. */
#include "module.h"
#include "sampling.h"
#include "words.h"

/* A block in the making.  Its factors are any digits, and then r. */
typedef struct wide_block
{
	const ring_matrix *matrix;
	size_t n;
	size_t symbols;
	_Alignas(64) int32_t factors[MAX_TERMS * DEGREE];
	int32_t sums[MAX_COLUMNS * DEGREE];
	uint8_t random[MAX_RANK * DEGREE / 2 + MAX_COLUMNS * DEGREE];
	int8_t r[MAX_RANK * DEGREE];
	int8_t digits[DIGITS * MAX_RANK * DEGREE];
} wide_block;

_Static_assert(sizeof(((wide_block *) 0)->random) <= MAX_STREAM_BYTES,
			   "a block's coins are one stream");

/* sums = factors . matrix + (e1, e2).  Of the factors, it draws r itself. */
static ue_result
multiply_with_zero(wide_block *block, generator *coins, stream_index stream, size_t payload_size)
{
	const ring_matrix *m = block->matrix;
	size_t rank = m->columns - MESSAGE_POLYNOMIALS;
	size_t n = block->n = rank * DEGREE;
	size_t errors = n + (block->symbols = payload_size * SYMBOLS_PER_BYTE);
	int32_t *transformed_r = block->factors + (m->rows - rank) * DEGREE;
	uint8_t *random = block->random;
	int8_t *r = block->r;
	ue_result result = poll_cancel();

	if (result == UE_OK)
		result = generator_bytes(coins, stream, random, n / 2 + errors);
	if (result == UE_OK)
	{
		sample_small(r, random, n);
		ring_kernel_in_use()->transform_small(transformed_r, r, rank);
		ring_multiply(block->sums, block->factors, m, rank + message_polynomials(payload_size));
		add_wide(block->sums, random + n / 2, errors);
	}
	ue_wipe(random, n / 2 + errors);
	ue_wipe(r, n);
	ue_wipe(transformed_r, n * sizeof *transformed_r);
	return result;
}

/* The bits that it drops are secret, and are wiped.  Returns where the next block goes. */
static uint8_t *
store_block(uint8_t *stored, wide_block *block)
{
	size_t size = PACKED_SIZE(block->n, C1_BITS) + PACKED_SIZE(block->symbols, C2_BITS);

	compress_c1(stored, block->sums, block->n);
	compress_c2(stored + PACKED_SIZE(block->n, C1_BITS), block->sums + block->n, block->symbols);
	ue_wipe(block->sums,
			(block->n + (block->symbols + DEGREE - 1) / DEGREE * DEGREE) * sizeof(int32_t));
	/* This is the ciphertext. */
	DECLASSIFY(stored, size);
	return stored + size;
}

/* Zero(pk) + (0, expand(m)), for each block. */
APART static ue_result
encrypt_blocks(uint8_t *out, wide_block *block, generator *coins, ue_bytes payload)
{
	const uint8_t *next = payload.data;

	for (uint32_t b = 0; b * MODULE_BLOCK_PAYLOAD < payload.size; b++)
	{
		size_t size = block_payload(&module_family, payload.size, b);

		TRY(multiply_with_zero(block, coins, (stream_index){0, b}, size));
		for (int32_t *c2 = block->sums + block->n; size-- > 0; next++)
			for (size_t part = 0; part < SYMBOLS_PER_BYTE; part++)
				*c2++ += expand(*next >> part * MESSAGE_BITS & SYMBOL_MASK, MESSAGE_BITS);
		out = store_block(out, block);
	}
	return UE_OK;
}

ue_result
module_encrypt(uint8_t *blocks, void **workspace, const void *key, ue_suite suite, ue_bytes payload)
{
	wide_block block;
	generator coins;
	ue_result result = generator_open_random(&coins, suite);

	(void) workspace;
	block.matrix = key;
	if (result == UE_OK)
		result = encrypt_blocks(blocks, &block, &coins, payload);
	generator_close(&coins);
	wipe_stack_below();
	return result;
}

/* digits(c1).(a | b) + (0, expand(c2)) + Zero(pk_new), for each block. */
APART static ue_result
update_blocks(const update_job *job, size_t n_old, wide_block *block, generator *coins)
{
	const uint8_t *from = job->from;
	uint8_t *to = job->to;

	for (uint32_t b = 0; b * MODULE_BLOCK_PAYLOAD < job->payload_size; b++)
	{
		digits_of_c1(block->digits, from, n_old);
		from += PACKED_SIZE(n_old, C1_BITS);
		ring_kernel_in_use()->transform_small(block->factors, block->digits,
											  DIGITS * n_old / DEGREE);
		TRY(multiply_with_zero(block, coins, (stream_index){0, b},
							   block_payload(&module_family, job->payload_size, b)));
		add_stored_c2(block->sums + block->n, from, block->symbols);
		from += PACKED_SIZE(block->symbols, C2_BITS);
		to = store_block(to, block);
	}
	return UE_OK;
}

ue_result
module_update(void **workspace, const void *token, const update_batch *batch)
{
	ue_result result = UE_OK;
	wide_block block;

	(void) workspace;
	block.matrix = token;
	for (size_t i = 0; i < batch->count && result == UE_OK; i++)
	{
		generator coins;

		result = batch->seed != NULL ? open_seeded_coins(&coins, batch, &batch->jobs[i])
									 : generator_open_random(&coins, batch->token->key.suite);
		if (result == UE_OK)
			result = update_blocks(&batch->jobs[i], suite_dimension(batch->token->old_key.suite),
								   &block, &coins);
		generator_close(&coins);
	}
	wipe_stack_below();
	return result;
}

void
module_phase(int32_t *phase, size_t payload_size, const uint8_t *block, const ring_matrix *s)
{
	_Alignas(64) int32_t c1[MAX_RANK * DEGREE];
	size_t n = s->rows * DEGREE;

	expand_c1(c1, block, n);
	for (size_t i = 0; i < n; i++)
		c1[i] = -c1[i];
	ring_kernel_in_use()->transform(c1, s->rows);
	ring_multiply(phase, c1, s, message_polynomials(payload_size));
	add_stored_c2(phase, block + PACKED_SIZE(n, C1_BITS), payload_size * SYMBOLS_PER_BYTE);
	wipe_stack_below();
}

APART static void
round_to_message(uint8_t *payload, size_t payload_size, const int32_t *phase)
{
	for (size_t i = 0; i < payload_size; i++)
	{
		uint32_t byte = 0;

		for (size_t part = 0; part < SYMBOLS_PER_BYTE; part++)
			byte |= compress(*phase++, MESSAGE_BITS) << part * MESSAGE_BITS;
		payload[i] = (uint8_t) byte;
	}
}

void
module_decrypt_block(uint8_t *payload, size_t payload_size, const uint8_t *block, ue_suite suite,
					 const void *secret)
{
	_Alignas(64) int32_t phase[MESSAGE_POLYNOMIALS * DEGREE];

	(void) suite;
	module_phase(phase, payload_size, block, secret);
	round_to_message(payload, payload_size, phase);
	wipe_stack_below();
	ue_wipe(phase, message_polynomials(payload_size) * DEGREE * sizeof phase[0]);
}
