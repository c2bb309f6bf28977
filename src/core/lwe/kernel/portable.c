/* Plain C: the kernel for any CPU. */
#include <string.h>

#include "kernel.h"

/* A plane's products fit in 16 bits, and compilers vectorise them in this form. */
static void
multiply_row(uint32_t *restrict sums, const int8_t *left, const tile *panel, size_t depth)
{
	int32_t partial[PLANES][TILE_COLUMNS * TILE_ROWS] = {0};
	int16_t digits[TILE_COLUMNS * TILE_ROWS];

	for (size_t i = 0; i < depth; i += TILE_ROWS, panel++)
	{
		const uint8_t *bytes = (const uint8_t *) panel;

		for (size_t column = 0; column < TILE_COLUMNS; column++)
			for (size_t row = 0; row < TILE_ROWS; row++)
				digits[column * TILE_ROWS + row] = (int16_t) left[i + row];
		for (size_t p = 0; p < PLANES; p++)
			for (size_t k = 0; k < TILE_COLUMNS * TILE_ROWS; k++)
				partial[p][k] += (int16_t) (bytes[p * TILE_COLUMNS * TILE_ROWS + k] * digits[k]);
	}
	for (size_t p = 0; p < PLANES; p++)
		for (size_t k = 0; k < TILE_COLUMNS * TILE_ROWS; k++)
			sums[k / TILE_ROWS] =
				(sums[k / TILE_ROWS] + ((uint32_t) partial[p][k] << 8 * p)) & COEFFICIENT_MASK;
	explicit_bzero(partial, sizeof partial);
	explicit_bzero(digits, sizeof digits);
}

static void
multiply(const product *job, const tile *panel)
{
	for (size_t row = 0; row < job->rows; row++)
		multiply_row(job->sums + row * job->sums_stride, job->left + row * job->left_stride, panel,
					 job->depth);
}

static void
sample(int8_t *restrict noise, const uint16_t *restrict uniform, size_t count)
{
	for (size_t i = 0; i < count; i++)
	{
		uint16_t negative = uniform[i] & 1;
		uint16_t magnitude = 0;

		/* Both are below 2^15, so the difference's top bit is the comparison. */
		for (size_t step = 0; step < CHI_STEPS; step++)
			magnitude += (uint16_t) (chi_table[step] - (uniform[i] >> 1)) >> 15;
		noise[i] = (int8_t) ((magnitude ^ -negative) + negative);
	}
}

static void
project(uint16_t *out, const uint16_t *vector, const int8_t *columns, size_t n, size_t count)
{
	for (size_t j = 0; j < count; j++, columns += n)
	{
		uint16_t sum = 0;

		for (size_t i = 0; i < n; i++)
			sum += (uint16_t) (vector[i] * columns[i]);
		out[j] = sum;
	}
}

const kernel kernel_portable = {multiply, sample, project};
