/* AVX2, whose only widening product takes the even lanes.  The odd ones are moved there first. */
#include "kernel.h"

#ifdef __x86_64__
#include <immintrin.h>

#define TARGET __attribute__((target("avx2")))
#define LANES ((size_t) 8)

typedef int32_t vector __attribute__((vector_size(32), may_alias));

typedef struct wide_sum
{
	long long even __attribute__((vector_size(32)));
	long long odd __attribute__((vector_size(32)));
} wide_sum;

TARGET INLINED vector
load_small(const int8_t *bytes)
{
	return (vector) _mm256_cvtepi8_epi32(_mm_loadl_epi64((const __m128i *) bytes));
}

TARGET INLINED __m256i
odd_lanes(__m256i a)
{
	return (__m256i) _mm256_movehdup_ps((__m256) a);
}

TARGET INLINED wide_sum
wide_product(__m256i a, __m256i b)
{
	return (wide_sum){_mm256_mul_epi32(a, b), _mm256_mul_epi32(odd_lanes(a), odd_lanes(b))};
}

TARGET INLINED __m256i
high_halves(wide_sum a)
{
	return _mm256_blend_epi32(odd_lanes(a.even), a.odd, 0xaa);
}

/* Shoup's product.  The estimate of a.w / q is at most 1/4 too high, and 5/4 too low. */
TARGET INLINED vector
times_constant(vector a, const constants *c, size_t column)
{
	__m256i estimate =
		high_halves(wide_product((__m256i) a, *(const __m256i *) (c->quotient + column)));

	return (vector) _mm256_sub_epi32(
		_mm256_mullo_epi32((__m256i) a, *(const __m256i *) (c->value + column)),
		_mm256_mullo_epi32(estimate, *(const __m256i *) ring_roots.modulus));
}

TARGET INLINED void
transpose(vector rows[LANES])
{
	__m256i pairs[LANES], quads[LANES];

	UNROLLED
	for (size_t i = 0; i < LANES; i += 2)
	{
		pairs[i] = _mm256_unpacklo_epi32((__m256i) rows[i], (__m256i) rows[i + 1]);
		pairs[i + 1] = _mm256_unpackhi_epi32((__m256i) rows[i], (__m256i) rows[i + 1]);
	}
	UNROLLED
	for (size_t i = 0; i < LANES; i += 2)
	{
		size_t from = i / 4 * 4 + i / 2 % 2;

		quads[i] = _mm256_unpacklo_epi64(pairs[from], pairs[from + 2]);
		quads[i + 1] = _mm256_unpackhi_epi64(pairs[from], pairs[from + 2]);
	}
	UNROLLED
	for (size_t i = 0; i < LANES / 2; i++)
	{
		rows[i] = (vector) _mm256_permute2x128_si256(quads[i], quads[i + 4], 0x20);
		rows[i + 4] = (vector) _mm256_permute2x128_si256(quads[i], quads[i + 4], 0x31);
	}
}

TARGET INLINED void
add_product(wide_sum *sum, vector a, vector b)
{
	/* In registers, or GCC 12 loads each twice. */
	__asm__("" : "+x"(a), "+x"(b));
	sum->even += _mm256_mul_epi32((__m256i) a, (__m256i) b);
	sum->odd +=
		_mm256_mul_epi32(_mm256_srli_epi64((__m256i) a, 32), _mm256_srli_epi64((__m256i) b, 32));
}

/* Montgomery's reduction: less the multiple of q that has the same low half. */
TARGET INLINED __m256i
without_low_half(__m256i sum)
{
	__m256i factor = _mm256_mul_epi32(sum, _mm256_set1_epi32(MODULUS_INVERSE));

	return _mm256_sub_epi64(sum, _mm256_mul_epi32(factor, _mm256_set1_epi32(MODULUS)));
}

TARGET INLINED vector
reduce_wide(wide_sum sum)
{
	return (vector) high_halves((wide_sum){without_low_half(sum.even), without_low_half(sum.odd)});
}

#include "vectorized.h"

const ring_kernel ring_kernel_avx2 = {transform, transform_small, multiply};
#endif
