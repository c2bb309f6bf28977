#include <stdlib.h>
#include <string.h>

#include "ring_kernels.h"

#define LARGEST_INPUT ((1 << 24) - 1)
#define LARGEST_TRANSFORM (15 * MODULUS - 1)
#define COLUMNS ((size_t) 2)

typedef enum pattern
{
	ANY,
	ANY_EXTREME,
	ALL_HIGH,
	ALL_LOW,
	ALTERNATING,
	N_PATTERNS
} pattern;

static int32_t
entry(pattern p, size_t place, int32_t limit)
{
	static uint64_t state = 1;
	int64_t random = (int64_t) ((state = state * UINT64_C(6364136223846793005) + 1) >> 32);
	bool is_low =
		p == ALL_LOW || (p == ANY_EXTREME && random % 2) || (p == ALTERNATING && place % 2);

	return p == ANY ? (int32_t) (random % (2 * (int64_t) limit + 1) - limit)
		   : is_low ? -limit
					: limit;
}

/* Of its exact size, so that AddressSanitizer sees any access beyond it. */
static int32_t *
polynomials(size_t count, pattern p, int32_t limit)
{
	int32_t *made = aligned_alloc(64, count * DEGREE * sizeof *made);

	for (size_t i = 0; i < count * DEGREE; i++)
		made[i] = entry(p, i, limit);
	return made;
}

static bool
is_within(const int32_t *p, size_t count, int32_t limit)
{
	for (size_t i = 0; i < count * DEGREE; i++)
		if (llabs(p[i]) > limit)
			return false;
	return true;
}

/* Whether out is within its bound, and is the sum of the products with each column. */
static bool
is_product(const int32_t *out, const int32_t *left, const int32_t *right, size_t rows)
{
	for (size_t at = 0; at < COLUMNS * DEGREE; at++)
	{
		size_t x = at % DEGREE;
		int64_t sum = -out[at];

		for (size_t i = 0; i < rows * DEGREE; i++)
		{
			size_t y = i % DEGREE;
			int64_t term = (int64_t) left[i] *
						   right[(at / DEGREE * rows + i / DEGREE) * DEGREE + (x - y) % DEGREE];

			sum += y <= x ? term : -term;
		}
		if (sum % MODULUS != 0)
			return false;
	}
	return is_within(out, COLUMNS, LARGEST_INPUT);
}

static int32_t *
transformed(const ring_kernel *k, const int32_t *given, size_t count, bool as_small)
{
	int32_t *out = memcpy(polynomials(count, ALL_HIGH, 0), given, count * DEGREE * sizeof *given);
	int8_t *small = malloc(count * DEGREE);

	for (size_t i = 0; i < count * DEGREE; i++)
		small[i] = (int8_t) given[i];
	if (as_small)
		k->transform_small(out, small, count);
	else
		k->transform(out, count);
	free(small);
	return out;
}

static bool
multiplies(const ring_kernel *k, const ring_kernel *for_matrix, size_t rows, pattern p,
		   int32_t limit)
{
	int32_t *left = polynomials(rows, p, limit);
	int32_t *right = polynomials(rows * COLUMNS, p, LARGEST_INPUT);
	int32_t *factors = transformed(k, left, rows, limit == 2);
	int32_t *columns = transformed(for_matrix, right, rows * COLUMNS, false);
	int32_t *matrix = polynomials(rows * COLUMNS, ALL_HIGH, 0);
	int32_t *out = polynomials(COLUMNS, ANY, 9);

	for (size_t at = 0; at < COLUMNS * DEGREE; at += STRIP)
		for (size_t row = 0; row < rows; row++)
			memcpy(matrix + at * rows + row * STRIP,
				   columns + (at / DEGREE * rows + row) * DEGREE + at % DEGREE,
				   STRIP * sizeof *matrix);
	k->multiply(out, factors, matrix, rows, COLUMNS);

	bool is_right =
		is_within(factors, rows, LARGEST_TRANSFORM) && is_product(out, left, right, rows);

	free(out);
	free(matrix);
	free(columns);
	free(factors);
	free(right);
	free(left);
	return is_right;
}

bool
multiplies_polynomials(const ring_kernel *k)
{
	const ring_kernel *portable = ring_kernel_for(CPU_PORTABLE);
	bool is_right = true;

	for (pattern p = ANY; p < N_PATTERNS; p++)
		is_right =
			is_right && multiplies(k, k, 1, p, LARGEST_INPUT) && multiplies(k, portable, 3, p, 2) &&
			multiplies(portable, k, 5, p, LARGEST_INPUT) && multiplies(k, k, MAX_TERMS, p, 2);
	return is_right;
}

/* A transform that is the same everywhere is that of a constant, which makes every sum double. */
static bool
multiplies_constants(const ring_kernel *k, int32_t a, int32_t b)
{
	int32_t *left = polynomials(MAX_TERMS, ALL_HIGH, a);
	int32_t *matrix = polynomials(MAX_TERMS, ALL_HIGH, b);
	int32_t *out = polynomials(1, ANY, 9);

	k->multiply(out, left, matrix, MAX_TERMS, 1);

	bool is_right = is_within(out, 1, LARGEST_INPUT);

	for (size_t x = 0; x < DEGREE; x++)
		is_right = is_right && (out[x] - (x == 0 ? (int64_t) MAX_TERMS * a * b : 0)) % MODULUS == 0;
	free(out);
	free(matrix);
	free(left);
	return is_right;
}

bool
multiplies_extreme_transforms(const ring_kernel *k)
{
	bool is_right = true;

	for (size_t i = 0; i < 200 && is_right; i++)
	{
		int32_t a = entry(ALTERNATING, i, LARGEST_TRANSFORM);

		is_right =
			multiplies_constants(k, a,
								 entry(i < 4 ? ALTERNATING : ANY, i / 2, LARGEST_TRANSFORM)) &&
			multiplies_constants(k, a, entry(ANY_EXTREME, i, LARGEST_TRANSFORM - (int32_t) i));
	}
	return is_right;
}
