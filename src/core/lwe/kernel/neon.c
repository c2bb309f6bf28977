/*
 * Arm NEON, with and without the dot-product extension.  Both multiply signed bytes only, so 128 is
 * taken from each byte of the matrix, and 0x808080 times the sum of the digits is added back.
 */
#include "kernel.h"

#ifdef __aarch64__
#include <arm_neon.h>
#include <string.h>

#define QUARTERS (TILE_COLUMNS / 4)
/* 2 rows of 3 planes of 4 quarters fill 24 of the 32 registers. */
#define MAX_ROWS 2

/* Older compilers offer the intrinsic only when the whole file may use the extension. */
#ifdef __clang__
#define WITH_DOT_PRODUCT __attribute__((target("dotprod")))
#define ALLOW_DOT_PRODUCT ""
#else
#define WITH_DOT_PRODUCT
#define ALLOW_DOT_PRODUCT ".arch armv8.2-a+dotprod\n\t"
#endif

static inline WITH_DOT_PRODUCT int32x4_t
native_dot(int32x4_t sum, int8x16_t a, int8x16_t b)
{
	__asm__(ALLOW_DOT_PRODUCT "sdot %0.4s, %1.16b, %2.16b" : "+w"(sum) : "w"(a), "w"(b));
	return sum;
}

INLINED int32x4_t
dot(int32x4_t sum, int8x16_t a, int8x16_t b, bool native)
{
	if (native)
		return native_dot(sum, a, b);
	return vaddq_s32(sum, vpaddq_s32(vpaddlq_s16(vmull_s8(vget_low_s8(a), vget_low_s8(b))),
									 vpaddlq_s16(vmull_high_s8(a, b))));
}

INLINED void
add_planes(uint32_t *out, int32x4_t sums[PLANES][QUARTERS], const int8_t *left, size_t depth)
{
	uint32_t digit_sum = 0;

	for (size_t i = 0; i < depth; i += 16)
		digit_sum += (uint32_t) vaddlvq_s8(vld1q_s8(left + i));
	UNROLLED
	for (size_t q = 0; q < QUARTERS; q++)
	{
		uint32x4_t total = vaddq_u32(vld1q_u32(out + 4 * q), vdupq_n_u32(digit_sum * 0x808080));

		UNROLLED
		for (size_t p = 0; p < PLANES; p++)
			total = vmlaq_n_u32(total, vreinterpretq_u32_s32(sums[p][q]), 1U << (8 * p));
		vst1q_u32(out + 4 * q, vandq_u32(total, vdupq_n_u32(COEFFICIENT_MASK)));
	}
}

INLINED void
multiply_rows(const product *job, const tile *panel, size_t first, size_t rows, bool native)
{
	const int8_t *left = job->left + first * job->left_stride;
	int32x4_t sums[MAX_ROWS][PLANES][QUARTERS] = {0};

	for (size_t i = 0; i < job->depth; i += TILE_ROWS, panel++)
	{
		UNROLLED
		for (size_t row = 0; row < rows; row++)
		{
			int32_t four_digits;

			memcpy(&four_digits, left + row * job->left_stride + i, sizeof four_digits);
			UNROLLED
			for (size_t part = 0; part < PLANES * QUARTERS; part++)
			{
				uint8x16_t bytes = vld1q_u8((const uint8_t *) panel + 16 * part);
				int32x4_t *sum = &sums[row][part / QUARTERS][part % QUARTERS];

				*sum = dot(*sum, vreinterpretq_s8_u8(veorq_u8(bytes, vdupq_n_u8(0x80))),
						   vreinterpretq_s8_s32(vdupq_n_s32(four_digits)), native);
			}
		}
	}
	UNROLLED
	for (size_t row = 0; row < rows; row++)
		add_planes(job->sums + (first + row) * job->sums_stride, sums[row],
				   left + row * job->left_stride, job->depth);
}

INLINED void
multiply(const product *job, const tile *panel, bool native)
{
	size_t row = 0;

	for (; row + MAX_ROWS <= job->rows; row += MAX_ROWS)
		multiply_rows(job, panel, row, MAX_ROWS, native);
	if (row < job->rows)
		multiply_rows(job, panel, row, 1, native);
}

static void
multiply_widening(const product *job, const tile *panel)
{
	multiply(job, panel, false);
}

static WITH_DOT_PRODUCT void
multiply_dot(const product *job, const tile *panel)
{
	multiply(job, panel, true);
}

static void
sample(int8_t *noise, const uint16_t *uniform, size_t count)
{
	for (size_t i = 0; i < count; i += 8)
	{
		uint16x8_t input = vld1q_u16(uniform + i);
		uint16x8_t top = vshrq_n_u16(input, 1);
		uint16x8_t negative = vtstq_u16(input, vdupq_n_u16(1));
		uint16x8_t value = vdupq_n_u16(0);

		UNROLLED
		for (size_t step = 0; step < CHI_STEPS; step++)
			value = vsubq_u16(value, vcgtq_u16(top, vdupq_n_u16((uint16_t) chi_table[step])));
		value = vsubq_u16(veorq_u16(value, negative), negative);
		vst1_s8(noise + i, vreinterpret_s8_u8(vmovn_u16(value)));
	}
}

static void
project(uint16_t *out, const uint16_t *vector, const int8_t *columns, size_t n, size_t count)
{
	for (size_t j = 0; j < count; j++, columns += n)
	{
		uint16x8_t sum = vdupq_n_u16(0);

		for (size_t i = 0; i < n; i += 8)
			sum = vmlaq_u16(sum, vld1q_u16(vector + i),
							vreinterpretq_u16_s16(vmovl_s8(vld1_s8(columns + i))));
		out[j] = vaddvq_u16(sum);
	}
}

const kernel kernel_neon_dot = {multiply_dot, sample, project};
const kernel kernel_neon = {multiply_widening, sample, project};
#endif
