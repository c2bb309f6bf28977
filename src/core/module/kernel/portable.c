/* Plain C, for any CPU: vectors of one lane. */
#include "kernel.h"

#define TARGET
#define LANES ((size_t) 1)

typedef int32_t vector;
typedef int64_t wide_sum;

INLINED vector
load_small(const int8_t *bytes)
{
	return *bytes;
}

/* Shoup's product.  The estimate of a.w / q is at most 1/4 too high, and 5/4 too low. */
INLINED vector
times_constant(vector a, const constants *c, size_t column)
{
	uint32_t estimate = (uint32_t) ((int64_t) a * c->quotient[column] >> 32);

	return (vector) ((uint32_t) a * (uint32_t) c->value[column] - estimate * MODULUS);
}

INLINED void
transpose(vector rows[LANES])
{
	(void) rows;
}

INLINED void
add_product(wide_sum *sum, vector a, vector b)
{
	*sum += (int64_t) a * b;
}

/* Montgomery's reduction: less the multiple of q that has the same low half. */
INLINED vector
reduce_wide(wide_sum sum)
{
	int32_t factor = (int32_t) ((uint32_t) sum * MODULUS_INVERSE);

	return (vector) ((sum - (int64_t) factor * MODULUS) >> 32);
}

#include "vectorized.h"

const ring_kernel ring_kernel_portable = {transform, transform_small, multiply};
