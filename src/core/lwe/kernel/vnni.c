/* AVX-512 VNNI: a tile is three vpdpbusd products. */
#include "kernel.h"

#ifdef __x86_64__
#include <immintrin.h>
#include <string.h>

#define TARGET __attribute__((target("avx512f,avx512bw,avx512vnni")))

/* 8 rows of 3 planes fill 24 of the 32 registers. */
#define MAX_ROWS 8
/* With few rows, alternate tiles go to separate accumulators to hide vpdpbusd's latency. */
#define MAX_LANES 2

/* With the intrinsic, GCC 12 copies each accumulator through memory, at half the speed. */
TARGET INLINED __m512i
dot_add(__m512i sums, __m512i unsigned_bytes, __m512i signed_bytes)
{
	__asm__("vpdpbusd %2, %1, %0" : "+v"(sums) : "v"(unsigned_bytes), "v"(signed_bytes));
	return sums;
}

TARGET INLINED void
add_planes(uint32_t *sums, const __m512i plane[PLANES])
{
	__m512i total = _mm512_add_epi32(_mm512_loadu_si512(sums), plane[0]);

	total = _mm512_add_epi32(total, _mm512_slli_epi32(plane[1], 8));
	total = _mm512_add_epi32(total, _mm512_slli_epi32(plane[2], 16));
	_mm512_storeu_si512(sums, _mm512_and_si512(total, _mm512_set1_epi32(COEFFICIENT_MASK)));
}

TARGET INLINED void
multiply_tile(__m512i sums[][PLANES], const int8_t *left, size_t stride, const tile *source,
			  size_t rows)
{
	__m512i plane[PLANES];

	UNROLLED
	for (size_t p = 0; p < PLANES; p++)
	{
		plane[p] = _mm512_load_si512(source->plane[p]);
		__builtin_prefetch(source[PREFETCH_TILES].plane[p]);
	}
	UNROLLED
	for (size_t row = 0; row < rows; row++)
	{
		int32_t four_digits;

		memcpy(&four_digits, left + row * stride, sizeof four_digits);
		UNROLLED
		for (size_t p = 0; p < PLANES; p++)
			sums[row][p] = dot_add(sums[row][p], plane[p], _mm512_set1_epi32(four_digits));
	}
}

TARGET INLINED void
multiply_rows(const product *job, const tile *panel, size_t first, size_t rows)
{
	const size_t lanes = rows <= 2 ? MAX_LANES : 1;
	const int8_t *left = job->left + first * job->left_stride;
	__m512i sums[MAX_ROWS][PLANES];

	UNROLLED
	for (size_t row = 0; row < rows * lanes; row++)
		sums[row][0] = sums[row][1] = sums[row][2] = _mm512_setzero_si512();
	for (size_t i = 0; i < job->depth / TILE_ROWS; i += lanes)
	{
		UNROLLED
		for (size_t lane = 0; lane < lanes; lane++)
			multiply_tile(sums + lane * rows, left + (i + lane) * TILE_ROWS, job->left_stride,
						  panel + i + lane, rows);
	}
	UNROLLED
	for (size_t row = 0; row < rows * lanes; row++)
		add_planes(job->sums + (first + row % rows) * job->sums_stride, sums[row]);
}

TARGET static void
multiply(const product *job, const tile *panel)
{
	size_t row = 0;

	for (; row + MAX_ROWS <= job->rows; row += MAX_ROWS)
		multiply_rows(job, panel, row, MAX_ROWS);
	for (; row + 4 <= job->rows; row += 4)
		multiply_rows(job, panel, row, 4);
	for (; row + 2 <= job->rows; row += 2)
		multiply_rows(job, panel, row, 2);
	if (row < job->rows)
		multiply_rows(job, panel, row, 1);
}

TARGET static void
sample(int8_t *noise, const uint16_t *uniform, size_t count)
{
	const __m512i one = _mm512_set1_epi16(1);
	const __m512i zero = _mm512_setzero_si512();

	for (size_t i = 0; i < count; i += 32)
	{
		__m512i input = _mm512_loadu_si512(uniform + i);
		__m512i top = _mm512_srli_epi16(input, 1);
		__m512i value = zero;

		UNROLLED
		for (size_t step = 0; step < CHI_STEPS; step++)
			value = _mm512_mask_add_epi16(
				value, _mm512_cmpgt_epi16_mask(top, _mm512_set1_epi16(chi_table[step])), value,
				one);
		value = _mm512_mask_sub_epi16(value, _mm512_test_epi16_mask(input, one), zero, value);
		_mm256_storeu_si256((__m256i *) (noise + i), _mm512_cvtepi16_epi8(value));
	}
}

/* The low (shift 0) or high (shift 8) bytes of 64 words. */
TARGET INLINED __m512i
byte_plane(const uint16_t *words, int shift)
{
	__m256i first = _mm512_cvtepi16_epi8(_mm512_srli_epi16(_mm512_loadu_si512(words), shift));
	__m256i second = _mm512_cvtepi16_epi8(_mm512_srli_epi16(_mm512_loadu_si512(words + 32), shift));

	return _mm512_inserti64x4(_mm512_castsi256_si512(first), second, 1);
}

TARGET static void
project(uint16_t *out, const uint16_t *vector, const int8_t *columns, size_t n, size_t count)
{
	for (size_t j = 0; j < count; j += MAX_ROWS)
	{
		__m512i low[MAX_ROWS] = {0};
		__m512i high[MAX_ROWS] = {0};

		for (size_t i = 0; i < n; i += 64)
		{
			__m512i low_bytes = byte_plane(vector + i, 0);
			__m512i high_bytes = byte_plane(vector + i, 8);

			UNROLLED
			for (size_t c = 0; c < MAX_ROWS; c++)
			{
				__m512i column = _mm512_loadu_si512(columns + (j + c) * n + i);

				low[c] = dot_add(low[c], low_bytes, column);
				high[c] = dot_add(high[c], high_bytes, column);
			}
		}
		UNROLLED
		for (size_t c = 0; c < MAX_ROWS; c++)
			out[j + c] = (uint16_t) _mm512_reduce_add_epi32(
				_mm512_add_epi32(low[c], _mm512_slli_epi32(high[c], 8)));
	}
}

const kernel kernel_vnni = {multiply, sample, project};
#endif
