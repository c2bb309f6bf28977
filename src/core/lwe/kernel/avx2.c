/*
 * AVX2 has no byte product that is exact for all inputs, so a coefficient is split in two.  Its low
 * 16 bits, signed, go through vpmaddwd.  Its top byte matters only modulo 2^8, and goes through
 * vpmaddubsw as a magnitude of at most 128, which cannot saturate.
 *
 * Noise is too small to saturate it at all, so there each plane goes through vpmaddubsw as it is.
 */
#include "kernel.h"

#ifdef __x86_64__
#include <immintrin.h>
#include <string.h>

#define TARGET __attribute__((target("avx2")))

/* Keeps a value in its register here.  GCC would hoist all loads, and spill the accumulators. */
#define PIN(vector) __asm__ volatile("" : "+x"(vector))

/* 4 rows of 2 accumulators leave half of the 16 registers for the tile. */
#define MAX_ROWS 4
#define HALF_COLUMNS (TILE_COLUMNS / 2)
/* Tiles in a pass: split, and with the digits, they stay in the L1 cache. */
#define PASS_TILES ((size_t) 64)

/* With small digits, the tiles after which the lowest plane's sums leave their words. */
#define SMALL_TILES ((size_t) 8)
_Static_assert(SMALL_TILES * 2 * UINT8_MAX * CHI_STEPS <= INT16_MAX, "they would overflow");

/* For each row and tile, its four digits: as bytes, and the even and the odd two as words. */
typedef struct spread_digits
{
	_Alignas(32) int32_t bytes[MAX_ROWS][PASS_TILES];
	int32_t even[MAX_ROWS][PASS_TILES];
	int32_t odd[MAX_ROWS][PASS_TILES];
} spread_digits;

typedef struct half_tile
{
	__m256i even;
	__m256i odd;
	__m256i top;
	__m256i magnitude;
} half_tile;

TARGET INLINED __m256i
load(const void *from)
{
	return _mm256_loadu_si256(from);
}

TARGET INLINED void
store(void *to, __m256i value)
{
	_mm256_storeu_si256(to, value);
}

TARGET INLINED void
spread(spread_digits *digits, size_t row, const int8_t *left, size_t tiles)
{
	for (size_t t = 0; t < tiles; t += 8)
	{
		__m256i bytes = load(left + t * TILE_ROWS);

		store(&digits->bytes[row][t], bytes);
		store(&digits->even[row][t], _mm256_srai_epi16(_mm256_slli_epi16(bytes, 8), 8));
		store(&digits->odd[row][t], _mm256_srai_epi16(bytes, 8));
	}
}

TARGET INLINED half_tile
split(const tile *source, size_t column)
{
	const __m256i low_bytes = _mm256_set1_epi16(0xff);
	__m256i low = load(source->plane[0][column]);
	__m256i middle = load(source->plane[1][column]);
	/* Reading the low 16 bits as signed borrows one from the top byte. */
	__m256i borrow = _mm256_cmpgt_epi8(_mm256_setzero_si256(), middle);
	__m256i top = _mm256_sub_epi8(load(source->plane[2][column]), borrow);

	/* Between them, the two halves fetch the three planes for the next pass. */
	__builtin_prefetch(source[PREFETCH_TILES].plane[column == 0 ? 0 : 2]);
	if (column == 0)
		__builtin_prefetch(source[PREFETCH_TILES].plane[1]);
	return (half_tile){
		_mm256_or_si256(_mm256_and_si256(low, low_bytes), _mm256_slli_epi16(middle, 8)),
		_mm256_or_si256(_mm256_srli_epi16(low, 8), _mm256_andnot_si256(low_bytes, middle)),
		top,
		_mm256_abs_epi8(top),
	};
}

/* A stretch of the panel.  In a batch it is split once, for all rows. */
typedef struct pass
{
	spread_digits digits;
	half_tile halves[2][PASS_TILES];
	const tile *panel;
	size_t first_tile;
	size_t tiles;
} pass;

TARGET INLINED void
multiply_half(uint32_t *sums, size_t stride, const pass *p, size_t side, size_t rows, bool is_split)
{
	const spread_digits *digits = &p->digits;
	__m256i low[MAX_ROWS] = {0};
	__m256i top[MAX_ROWS] = {0};

	for (size_t t = 0; t < p->tiles; t++)
	{
		half_tile half = is_split ? p->halves[side][t] : split(p->panel + t, side * HALF_COLUMNS);

		PIN(half.even);
		PIN(half.odd);
		PIN(half.top);
		UNROLLED
		for (size_t row = 0; row < rows; row++)
		{
			__m256i even = _mm256_madd_epi16(half.even, _mm256_set1_epi32(digits->even[row][t]));
			__m256i odd = _mm256_madd_epi16(half.odd, _mm256_set1_epi32(digits->odd[row][t]));
			__m256i turned = _mm256_sign_epi8(_mm256_set1_epi32(digits->bytes[row][t]), half.top);

			low[row] = _mm256_add_epi32(low[row], _mm256_add_epi32(even, odd));
			top[row] = _mm256_add_epi16(top[row], _mm256_maddubs_epi16(half.magnitude, turned));
			PIN(low[row]);
			PIN(top[row]);
		}
	}
	UNROLLED
	for (size_t row = 0; row < rows; row++)
	{
		uint32_t *out = sums + row * stride + side * HALF_COLUMNS;
		__m256i high = _mm256_slli_epi32(_mm256_madd_epi16(top[row], _mm256_set1_epi16(1)), 16);
		__m256i total = _mm256_add_epi32(load(out), _mm256_add_epi32(low[row], high));

		store(out, _mm256_and_si256(total, _mm256_set1_epi32(COEFFICIENT_MASK)));
	}
}

TARGET INLINED void
multiply_rows(const product *job, pass *p, size_t first, size_t rows, bool is_split)
{
	for (size_t row = 0; row < rows; row++)
		spread(&p->digits, row,
			   job->left + (first + row) * job->left_stride + p->first_tile * TILE_ROWS, p->tiles);
	for (size_t side = 0; side < 2; side++)
		multiply_half(job->sums + first * job->sums_stride, job->sums_stride, p, side, rows,
					  is_split);
}

TARGET static void
multiply_any(const product *job, const tile *panel)
{
	pass p;

	for (p.first_tile = 0; p.first_tile < job->depth / TILE_ROWS; p.first_tile += PASS_TILES)
	{
		size_t rest = job->depth / TILE_ROWS - p.first_tile;
		size_t row = 0;

		p.panel = panel + p.first_tile;
		p.tiles = rest < PASS_TILES ? rest : PASS_TILES;
		for (size_t t = 0; t < p.tiles && job->rows >= MAX_ROWS; t++)
			for (size_t side = 0; side < 2; side++)
				p.halves[side][t] = split(p.panel + t, side * HALF_COLUMNS);
		for (; row + MAX_ROWS <= job->rows; row += MAX_ROWS)
			multiply_rows(job, &p, row, MAX_ROWS, true);
		for (; row < job->rows; row++)
			multiply_rows(job, &p, row, 1, false);
	}
	explicit_bzero(&p.digits, sizeof p.digits);
}

/* With intrinsics, the compilers copy or spill the accumulators. */
TARGET INLINED void
add_products(__m256i *sums, __m256i unsigned_bytes, __m256i signed_bytes)
{
	__m256i products;

	__asm__ volatile("vpmaddubsw %3, %2, %1; vpaddw %1, %0, %0"
					 : "+x"(*sums), "=&x"(products)
					 : "x"(unsigned_bytes), "x"(signed_bytes));
}

TARGET INLINED void
add_pairs(uint32_t *out, __m256i words, int shift)
{
	__m256i sums = _mm256_slli_epi32(_mm256_madd_epi16(words, _mm256_set1_epi16(1)), shift);

	store(out,
		  _mm256_and_si256(_mm256_add_epi32(load(out), sums), _mm256_set1_epi32(COEFFICIENT_MASK)));
}

/* A row's sums of pairs of products, as words, for each plane and half of a tile. */
typedef struct small_sums
{
	__m256i at[PLANES][2];
} small_sums;

TARGET INLINED void
empty_lowest_plane(uint32_t *out, small_sums *sums)
{
	UNROLLED
	for (size_t side = 0; side < 2; side++)
	{
		add_pairs(out + side * HALF_COLUMNS, sums->at[0][side], 0);
		sums->at[0][side] = _mm256_setzero_si256();
	}
}

/* They matter only modulo 2^16, so they may have wrapped. */
TARGET INLINED void
add_upper_planes(uint32_t *out, const small_sums *sums)
{
	UNROLLED
	for (size_t side = 0; side < 2; side++)
		add_pairs(out + side * HALF_COLUMNS,
				  _mm256_add_epi16(sums->at[1][side], _mm256_slli_epi16(sums->at[2][side], 8)), 8);
}

/* Two rows' sums fill 12 of the 16 registers. */
TARGET INLINED void
multiply_small_rows(product job, const tile *panel, size_t tiles, bool is_first, bool has_second)
{
	small_sums first = {0}, second = {0};

	for (size_t run = 0; run < tiles; run += SMALL_TILES)
	{
		for (size_t t = run; t < run + SMALL_TILES && is_first; t++)
			for (size_t p = 0; p < PLANES; p++)
				__builtin_prefetch(panel[t + PREFETCH_TILES].plane[p]);
		for (size_t t = run; t < run + SMALL_TILES; t++)
		{
			const int8_t *left = job.left + t * TILE_ROWS;
			__m256i digits = _mm256_broadcastd_epi32(_mm_loadu_si32(left));
			__m256i next =
				_mm256_broadcastd_epi32(_mm_loadu_si32(left + has_second * job.left_stride));

			UNROLLED
			for (size_t part = 0; part < 2 * PLANES; part++)
			{
				__m256i bytes = load(panel[t].plane[part / 2][part % 2 * HALF_COLUMNS]);

				add_products(&first.at[part / 2][part % 2], bytes, digits);
				if (has_second)
					add_products(&second.at[part / 2][part % 2], bytes, next);
			}
		}
		empty_lowest_plane(job.sums, &first);
		if (has_second)
			empty_lowest_plane(job.sums + job.sums_stride, &second);
	}
	add_upper_planes(job.sums, &first);
	if (has_second)
		add_upper_planes(job.sums + job.sums_stride, &second);
}

TARGET static void
multiply_small(const product *job, const tile *panel)
{
	for (size_t done = 0; done < job->depth / TILE_ROWS; done += PASS_TILES)
	{
		size_t rest = job->depth / TILE_ROWS - done;
		size_t tiles = rest < PASS_TILES ? rest : PASS_TILES;

		for (size_t row = 0; row < job->rows; row += 2)
		{
			product part = *job;

			part.sums += row * job->sums_stride;
			part.left += row * job->left_stride + done * TILE_ROWS;
			if (row + 1 < job->rows)
				multiply_small_rows(part, panel + done, tiles, row == 0, true);
			else
				multiply_small_rows(part, panel + done, tiles, row == 0, false);
		}
	}
}

static void
multiply(const product *job, const tile *panel)
{
	(job->is_small ? multiply_small : multiply_any)(job, panel);
}

TARGET INLINED __m256i
sample_words(__m256i input)
{
	__m256i top = _mm256_srli_epi16(input, 1);
	__m256i negative = _mm256_srai_epi16(_mm256_slli_epi16(input, 15), 15);
	__m256i magnitude = _mm256_setzero_si256();

	UNROLLED
	for (size_t step = 0; step < CHI_STEPS; step++)
		magnitude = _mm256_sub_epi16(magnitude,
									 _mm256_cmpgt_epi16(top, _mm256_set1_epi16(chi_table[step])));
	return _mm256_sub_epi16(_mm256_xor_si256(magnitude, negative), negative);
}

TARGET static void
sample(int8_t *noise, const uint16_t *uniform, size_t count)
{
	for (size_t i = 0; i < count; i += 32)
	{
		__m256i packed = _mm256_packs_epi16(sample_words(load(uniform + i)),
											sample_words(load(uniform + i + 16)));

		/* Packing interleaves the two inputs' 128-bit lanes. */
		store(noise + i, _mm256_permute4x64_epi64(packed, _MM_SHUFFLE(3, 1, 2, 0)));
	}
}

TARGET INLINED uint16_t
sum_words(__m256i words)
{
	__m128i sum = _mm_add_epi16(_mm256_castsi256_si128(words), _mm256_extracti128_si256(words, 1));

	sum = _mm_add_epi16(sum, _mm_srli_si128(sum, 8));
	sum = _mm_add_epi16(sum, _mm_srli_si128(sum, 4));
	return (uint16_t) _mm_cvtsi128_si32(_mm_add_epi16(sum, _mm_srli_si128(sum, 2)));
}

TARGET static void
project(uint16_t *out, const uint16_t *vector, const int8_t *columns, size_t n, size_t count)
{
	for (size_t j = 0; j < count; j += MAX_ROWS)
	{
		__m256i sums[MAX_ROWS] = {0};

		for (size_t i = 0; i < n; i += 16)
		{
			UNROLLED
			for (size_t c = 0; c < MAX_ROWS; c++)
			{
				__m128i column = _mm_loadu_si128((const __m128i *) (columns + (j + c) * n + i));

				sums[c] = _mm256_add_epi16(
					sums[c], _mm256_mullo_epi16(load(vector + i), _mm256_cvtepi8_epi16(column)));
			}
		}
		UNROLLED
		for (size_t c = 0; c < MAX_ROWS; c++)
			out[j + c] = sum_words(sums[c]);
	}
}

const kernel kernel_avx2 = {multiply, sample, project};
#endif
