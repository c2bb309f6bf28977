/*
 * For any CPU, with the compiler's generic vectors.  Its products are unsigned, since the oldest
 * vector units have no others.  So their operands first get a multiple of q.
 */
#include <string.h>

#include "kernel.h"

#define TARGET
#define LANES ((size_t) 4)
/* Compilers turn a loop into widening products, but not the same loop unrolled. */
#define ROLLED _Pragma("GCC unroll 1")

typedef int32_t vector __attribute__((vector_size(16), may_alias));
typedef uint32_t unsigned_vector __attribute__((vector_size(16), may_alias));

typedef struct wide_sum
{
	uint64_t lane[LANES];
} wide_sum;

INLINED vector
load_small(const int8_t *bytes)
{
	return (vector){bytes[0], bytes[1], bytes[2], bytes[3]};
}

INLINED unsigned_vector
high_product(unsigned_vector a, unsigned_vector b)
{
	uint32_t left[LANES], right[LANES], high[LANES];

	memcpy(left, &a, sizeof a);
	memcpy(right, &b, sizeof b);
	ROLLED
	for (size_t i = 0; i < LANES; i++)
		high[i] = (uint32_t) ((uint64_t) left[i] * right[i] >> 32);
	memcpy(&a, high, sizeof a);
	return a;
}

/* Shoup's product.  The estimate of a.w / q is at most 1/2 too high, and 3/2 too low. */
INLINED vector
times_constant(vector a, const constants *c, size_t column)
{
	unsigned_vector raised = (unsigned_vector) a + 256U * MODULUS;
	unsigned_vector estimate =
		high_product(raised, *(const unsigned_vector *) (c->quotient + column));

	return (vector) (raised * *(const unsigned_vector *) (c->unsigned_value + column) -
					 estimate * MODULUS);
}

INLINED void
transpose(vector rows[LANES])
{
	vector r[LANES] = {rows[0], rows[1], rows[2], rows[3]};

	UNROLLED
	for (size_t i = 0; i < LANES; i++)
		rows[i] = (vector){r[0][i], r[1][i], r[2][i], r[3][i]};
}

INLINED void
add_product(wide_sum *sum, vector a, vector b)
{
	uint32_t left[LANES], right[LANES];

	a += 16 * MODULUS;
	b += 16 * MODULUS;
	memcpy(left, &a, sizeof a);
	memcpy(right, &b, sizeof b);
	ROLLED
	for (size_t i = 0; i < LANES; i++)
		sum->lane[i] += (uint64_t) left[i] * right[i];
}

/* Montgomery's reduction: less the multiple of q that has the same low half. */
INLINED vector
reduce_wide(wide_sum sum)
{
	unsigned_vector low = {0}, high = {0};

	UNROLLED
	for (size_t i = 0; i < LANES; i++)
	{
		low[i] = (uint32_t) sum.lane[i];
		high[i] = (uint32_t) (sum.lane[i] >> 32);
	}
	return (vector) (high - high_product(low * MODULUS_INVERSE, (unsigned_vector){0} + MODULUS));
}

#include "vectorized.h"

const ring_kernel ring_kernel_portable = {transform, transform_small, multiply};
