/*
 * Enc, Dec and Update.  An update is round(digits(c1).token + (0, 256.c2) + Zero(pk_new)).  Its
 * blocks queue up, across values, and go through the kernel together.
 */
#include "block.h"

typedef struct workspace
{
	zero_pool pool;
	/* An update's scratch for so many blocks; a single update never pays for a batch's. */
	size_t capacity;
	wide_block *sums;
	int8_t *digits;
} workspace;

typedef struct queued_block
{
	const update_job *job;
	uint32_t index;
	size_t columns;
} queued_block;

typedef struct update_run
{
	workspace *work;
	const lwe_key *token;
	const update_batch *batch;
	queued_block queue[BATCH_ROWS];
	size_t queued;
	/* In a seeded update each value has a generator of its own, open while its blocks go by. */
	const update_job *job_of_coins;
	generator coins;
} update_run;

static ue_result
prepare_workspace(void **kept, const lwe_key *key)
{
	if (*kept == NULL)
		*kept = allocate_zeroed(sizeof(workspace));
	if (*kept == NULL)
		return OUT_OF_MEMORY();
	((workspace *) *kept)->pool.key = key;
	return UE_OK;
}

void
lwe_free_workspace(void *kept)
{
	workspace *work = kept;

	if (work == NULL)
		return;
	zero_pool_release(&work->pool);
	release(work->sums);
	release(work->digits);
	release(work);
}

static size_t
block_columns(size_t payload_size, size_t block)
{
	return block_payload(&lwe_family, payload_size, block) * SYMBOLS_PER_BYTE;
}

/* (c1, c2) = round(Zero(pk) + (0, 2^22.m)), for each block. */
ue_result
lwe_encrypt(uint8_t *blocks, void **kept, const void *key, ue_suite suite, ue_bytes payload)
{
	size_t n = suite_dimension(suite);
	size_t count = block_count(&lwe_family, payload.size);

	TRY(prepare_workspace(kept, key));
	for (size_t b = 0; b < count; b++)
	{
		size_t columns = block_columns(payload.size, b);
		wide_block *block;

		TRY(zero_take(&block, &((workspace *) *kept)->pool, columns, count - b));
		block_add_message(block->at + n, (const uint8_t *) payload.data + b * BLOCK_PAYLOAD,
						  columns);
		block_round(blocks + block_offset(suite, b), block, n + columns);
	}
	return UE_OK;
}

void
lwe_decrypt_block(uint8_t *payload, size_t payload_size, const uint8_t *block, ue_suite suite,
				  const void *secret)
{
	block_decrypt(payload, block, &(secret_matrix){(int8_t *) secret, suite_dimension(suite)},
				  payload_size * SYMBOLS_PER_BYTE);
}

static ue_result
reserve(workspace *work, size_t blocks, size_t depth)
{
	if (blocks <= work->capacity)
		return UE_OK;
	release(work->sums);
	release(work->digits);
	work->sums = allocate(blocks * sizeof *work->sums);
	work->digits = allocate(blocks * depth);
	work->capacity = work->sums != NULL && work->digits != NULL ? blocks : 0;
	return work->capacity == 0 ? OUT_OF_MEMORY() : UE_OK;
}

static ue_result
draw_seeded(void *state, uint32_t mask, int8_t *samples, size_t count)
{
	update_run *run = state;
	const queued_block *block = &run->queue[mask];

	if (run->job_of_coins != block->job)
	{
		generator_close(&run->coins);
		TRY(open_seeded_coins(&run->coins, run->batch, block->job));
		run->job_of_coins = block->job;
	}
	return draw_noise(&run->coins, (stream_index){0, block->index}, samples, count);
}

static ue_result
start_from_masks(update_run *run, size_t count, size_t columns)
{
	workspace *work = run->work;
	size_t size = (run->token->a_b.rows + columns) * sizeof(uint32_t);

	if (run->batch->seed != NULL)
		return zero_from_coins(work->sums, count, columns, run->token,
							   (coin_source){draw_seeded, run});
	/* A batch this large is bound by arithmetic already, and gains nothing from the pool. */
	if (count >= BATCH_ROWS / 4)
		return zero_random(work->sums, count, columns, run->token);
	for (size_t i = 0; i < count; i++)
	{
		wide_block *mask;

		TRY(zero_take(&mask, &work->pool, columns, count - i));
		memcpy(work->sums[i].at, mask->at, size);
		ue_wipe(mask->at, size);
	}
	return UE_OK;
}

static ue_result
flush(update_run *run)
{
	workspace *work = run->work;
	ue_token_type type = run->batch->token->token_type;
	suite_pair suites = token_suites(run->batch->token);
	size_t n_old = suite_dimension(suites.from);
	size_t n_new = suite_dimension(suites.to);
	size_t depth = run->token->switching.rows;
	size_t count = run->queued;
	size_t columns = 0;

	if (count == 0)
		return UE_OK;
	run->queued = 0;
	for (size_t i = 0; i < count; i++)
		columns = max_size(columns, run->queue[i].columns);
	TRY(reserve(work, count, depth));
	TRY(start_from_masks(run, count, columns));
	for (size_t i = 0; i < count; i++)
	{
		const queued_block *block = &run->queue[i];
		const uint8_t *from = block->job->from + block_offset(suites.from, block->index);

		block_digits(work->digits + i * depth, from, n_old, type);
		block_add_stored(work->sums[i].at + n_new, from + n_old * sizeof(uint16_t), block->columns);
	}

	product job = {.sums = work->sums->at,
				   .sums_stride = WIDE_STRIDE,
				   .left = work->digits,
				   .left_stride = depth,
				   .rows = count,
				   .is_small = type == UE_TOKEN_PUBLIC};

	TRY(matrix_multiply(job, &run->token->switching, n_new + columns));
	for (const queued_block *block = run->queue; block < run->queue + count; block++)
		block_round(block->job->to + block_offset(suites.to, block->index),
					&work->sums[block - run->queue], n_new + block->columns);
	return UE_OK;
}

static ue_result
update_all(update_run *run)
{
	const update_batch *batch = run->batch;

	for (const update_job *job = batch->jobs; job < batch->jobs + batch->count; job++)
	{
		for (uint32_t b = 0; b < block_count(&lwe_family, job->payload_size); b++)
		{
			run->queue[run->queued++] = (queued_block){job, b, block_columns(job->payload_size, b)};
			if (run->queued == BATCH_ROWS)
				TRY(flush(run));
		}
	}
	return flush(run);
}

ue_result
lwe_update(void **kept, const void *token, const update_batch *batch)
{
	TRY(prepare_workspace(kept, token));

	update_run run = {.work = *kept, .token = token, .batch = batch};
	ue_result result = update_all(&run);

	generator_close(&run.coins);
	if (result != UE_OK)
		ue_wipe(run.work->sums, run.work->capacity * sizeof *run.work->sums);
	return result;
}
