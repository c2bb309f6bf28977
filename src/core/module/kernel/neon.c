/* Arm NEON. */
#include "kernel.h"

#ifdef __aarch64__
#include <arm_neon.h>
#include <string.h>

#define TARGET
#define LANES ((size_t) 4)

typedef int32_t vector __attribute__((vector_size(16), may_alias));

typedef struct wide_sum
{
	int64x2_t low;
	int64x2_t high;
} wide_sum;

INLINED vector
load_small(const int8_t *bytes)
{
	int32_t four;

	memcpy(&four, bytes, sizeof four);
	return (vector) vmovl_s16(vget_low_s16(vmovl_s8(vreinterpret_s8_s32(vdup_n_s32(four)))));
}

/* Barrett's product.  sqrdmulh doubles, so the quotient is halved.  The estimate is within 5/4. */
INLINED vector
times_constant(vector a, const constants *c, size_t column)
{
	int32x4_t estimate =
		vqrdmulhq_s32((int32x4_t) a, vshrq_n_s32(vld1q_s32(c->quotient + column), 1));
	uint32x4_t product = vmulq_u32((uint32x4_t) a, (uint32x4_t) vld1q_s32(c->value + column));

	return (vector) vmlsq_n_u32(product, (uint32x4_t) estimate, MODULUS);
}

INLINED void
transpose(vector rows[LANES])
{
	int32x4x2_t top = vtrnq_s32((int32x4_t) rows[0], (int32x4_t) rows[1]);
	int32x4x2_t bottom = vtrnq_s32((int32x4_t) rows[2], (int32x4_t) rows[3]);

	UNROLLED
	for (size_t i = 0; i < 2; i++)
	{
		rows[i] = (vector) vtrn1q_s64((int64x2_t) top.val[i], (int64x2_t) bottom.val[i]);
		rows[i + 2] = (vector) vtrn2q_s64((int64x2_t) top.val[i], (int64x2_t) bottom.val[i]);
	}
}

INLINED void
add_product(wide_sum *sum, vector a, vector b)
{
	sum->low = vmlal_s32(sum->low, vget_low_s32((int32x4_t) a), vget_low_s32((int32x4_t) b));
	sum->high = vmlal_high_s32(sum->high, (int32x4_t) a, (int32x4_t) b);
}

/* Montgomery's reduction: less the multiple of q that has the same low half. */
INLINED vector
reduce_wide(wide_sum sum)
{
	uint32x4_t low_halves = vuzp1q_u32((uint32x4_t) sum.low, (uint32x4_t) sum.high);

	add_product(&sum, (vector) vmulq_n_u32(low_halves, MODULUS_INVERSE),
				(vector) vdupq_n_s32(-MODULUS));
	return (vector) vuzp2q_s32((int32x4_t) sum.low, (int32x4_t) sum.high);
}

#include "vectorized.h"

const ring_kernel ring_kernel_neon = {transform, transform_small, multiply};
#endif
