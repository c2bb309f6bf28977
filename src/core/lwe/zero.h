/*
 * Zero(pk) = (r.A + e1, r.B + e2), the mask under every block.  A mask is as secret as the value
 * under it, and one that is used twice gives away the difference of the two values.
 */
#ifndef UE_ZERO_H
#define UE_ZERO_H

#include "lwe.h"
#include "samples.h"
#include "sharing.h"

/* A block before rounding: n coefficients of c1, then those of c2.  Only the low 24 bits count. */
typedef struct wide_block
{
	_Alignas(64) uint32_t at[MAX_DIMENSION + BLOCK_COLUMNS + 16];
} wide_block;

#define WIDE_STRIDE (sizeof(wide_block) / sizeof(uint32_t))

/* Gives each mask in turn its samples from chi. */
typedef struct coin_source
{
	ue_result (*draw)(void *state, uint32_t mask, int8_t *samples, size_t count);
	void *state;
} coin_source;

/* Each of these computes up to BATCH_ROWS masks. */
ue_result zero_from_coins(wide_block *masks, size_t count, size_t columns, const lwe_key *key,
						  coin_source coins);
/* Mask i takes its coins from the stream (first.major, first.minor + i). */
ue_result zero_compute(wide_block *masks, size_t count, size_t columns, const lwe_key *key,
					   generator *coins, stream_index first);
ue_result zero_random(wide_block *masks, size_t count, size_t columns, const lwe_key *key);

/* Random masks, computed ahead in batches that double, so that one value pays for one. */
typedef struct zero_pool
{
	const lwe_key *key;
	wide_block *masks;
	size_t capacity;
	size_t unused;
	size_t columns;
	/* The process that the unused masks belong to. */
	process_identity process;
} zero_pool;

/*
 * Hands out a mask for good.  The caller may write to it, until the next call on the pool.
 * upcoming is how many the caller is about to take, this one included.
 */
ue_result zero_take(wide_block **mask, zero_pool *pool, size_t columns, size_t upcoming);
void zero_pool_release(zero_pool *pool);

#endif
