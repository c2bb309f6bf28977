#include "zero.h"

static void
widen(uint32_t *restrict out, const int8_t *restrict errors, size_t count)
{
	for (size_t i = 0; i < count; i++)
		out[i] = (uint32_t) errors[i];
}

ue_result
zero_from_coins(wide_block *masks, size_t count, size_t columns, const lwe_key *key,
				coin_source coins)
{
	size_t n = key->a_b.rows;
	size_t stride = 2 * n + columns; /* r, e1, e2 */
	int8_t *samples = allocate(count * stride);
	product job = {.sums = masks->at,
				   .sums_stride = WIDE_STRIDE,
				   .left = samples,
				   .left_stride = stride,
				   .rows = count,
				   .is_small = true};
	ue_result result = samples == NULL ? OUT_OF_MEMORY() : UE_OK;

	for (uint32_t i = 0; i < count && result == UE_OK; i++)
	{
		result = coins.draw(coins.state, i, samples + i * stride, stride);
		if (result == UE_OK)
			widen(masks[i].at, samples + i * stride + n, n + columns);
	}
	if (result == UE_OK)
		result = matrix_multiply(job, &key->a_b, n + columns);
	release(samples);
	return result;
}

typedef struct adjacent_streams
{
	generator *source;
	stream_index first;
} adjacent_streams;

static ue_result
draw_adjacent(void *state, uint32_t mask, int8_t *samples, size_t count)
{
	const adjacent_streams *streams = state;
	stream_index stream = {streams->first.major, streams->first.minor + mask};

	return draw_noise(streams->source, stream, samples, count);
}

ue_result
zero_compute(wide_block *masks, size_t count, size_t columns, const lwe_key *key, generator *coins,
			 stream_index first)
{
	return zero_from_coins(masks, count, columns, key,
						   (coin_source){draw_adjacent, &(adjacent_streams){coins, first}});
}

ue_result
zero_random(wide_block *masks, size_t count, size_t columns, const lwe_key *key)
{
	generator coins;
	ue_result result = generator_open_random(&coins, key->suite);

	if (result == UE_OK)
		result = zero_compute(masks, count, columns, key, &coins, (stream_index){0, 0});
	generator_close(&coins);
	return result;
}

static ue_result
grow(zero_pool *pool, size_t upcoming)
{
	size_t capacity = min_size(BATCH_ROWS, max_size(2 * pool->capacity, upcoming));

	if (capacity == pool->capacity)
		return UE_OK;
	zero_pool_release(pool);
	pool->masks = allocate(capacity * sizeof *pool->masks);
	if (pool->masks == NULL)
		return OUT_OF_MEMORY();
	pool->capacity = capacity;
	return UE_OK;
}

static ue_result
refill(zero_pool *pool, size_t columns, size_t upcoming)
{
	pool->unused = 0;
	TRY(grow(pool, upcoming));
	/* Never narrower, so that values of mixed lengths do not throw batches away. */
	pool->columns = max_size(pool->columns, columns);
	TRY(zero_random(pool->masks, pool->capacity, pool->columns, pool->key));
	pool->unused = pool->capacity;
	return UE_OK;
}

ue_result
zero_take(wide_block **mask, zero_pool *pool, size_t columns, size_t upcoming)
{
	process_identity now;

	TRY(identify_process(&now));
	if (now.generation != pool->process.generation || now.id != pool->process.id)
		pool->unused = 0;
	pool->process = now;
	if (pool->unused == 0 || pool->columns < columns)
		TRY(refill(pool, columns, upcoming));
	*mask = &pool->masks[--pool->unused];
	return UE_OK;
}

void
zero_pool_release(zero_pool *pool)
{
	release(pool->masks);
	pool->masks = NULL;
	pool->capacity = pool->unused = 0;
}
