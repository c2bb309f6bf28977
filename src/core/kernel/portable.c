/* Plain C: the kernel for any CPU, and the definition that the others are tested against. */
#include "kernel.h"

static bool
supported(void)
{
	return true;
}

static void
multiply_row(uint32_t *restrict sums, const int8_t *left, const tile *panel, size_t depth)
{
	for (size_t i = 0; i < depth; i += TILE_ROWS, panel++)
	{
		for (size_t column = 0; column < TILE_COLUMNS; column++)
		{
			for (size_t row = 0; row < TILE_ROWS; row++)
			{
				uint32_t coefficient = panel->plane[0][column][row] |
									   (uint32_t) panel->plane[1][column][row] << 8 |
									   (uint32_t) panel->plane[2][column][row] << 16;

				sums[column] += (uint32_t) left[i + row] * coefficient;
			}
		}
	}
	for (size_t column = 0; column < TILE_COLUMNS; column++)
		sums[column] &= COEFFICIENT_MASK;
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

const kernel kernel_portable = {"portable", supported, multiply, sample, project};
