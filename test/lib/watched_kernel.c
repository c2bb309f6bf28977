/*
 * For the constant-time test.  Valgrind runs each kernel once for each shape of product, with every
 * operand taken for a secret.  It would find nothing new in a repeat, so those run outside it.
 */
#include <stdlib.h>
#include <valgrind/memcheck.h>

#include "lwe/kernel/kernel.h"

#define MAX_DEPTH 4096

/* NOLINTBEGIN(bugprone-reserved-identifier): the linker's --wrap */
const kernel *__real_kernel_in_use(void);
const kernel *__wrap_kernel_in_use(void);

/* NOLINTEND(bugprone-reserved-identifier) */

static bool
is_new_shape(const kernel *k, const product *job)
{
	static struct
	{
		const kernel *kernel;
		product job;
	} seen[1000];

	static size_t count;

	for (size_t i = 0; i < count; i++)
		if (seen[i].kernel == k && seen[i].job.rows == job->rows &&
			seen[i].job.depth == job->depth && seen[i].job.is_small == job->is_small)
			return false;
	if (count == sizeof seen / sizeof seen[0])
		abort();
	seen[count].kernel = k;
	seen[count++].job = *job;
	return true;
}

/* Outside Valgrind there is no C library, and no thread-local storage for a canary. */
__attribute__((no_stack_protector)) static void
multiply_outside(long thread, const product *job, const tile *panel)
{
	static uint32_t entries[TILE_COLUMNS][MAX_DEPTH];

	for (size_t i = 0; i < job->depth; i++)
	{
		for (size_t j = 0; j < TILE_COLUMNS; j++)
		{
			entries[j][i] = 0;
			for (size_t p = 0; p < PLANES; p++)
				entries[j][i] |= (uint32_t) panel[i / TILE_ROWS].plane[p][j][i % TILE_ROWS]
								 << 8 * p;
		}
	}
	for (size_t row = 0; row < job->rows; row++)
	{
		for (size_t j = 0; j < TILE_COLUMNS; j++)
		{
			uint32_t sum = job->sums[row * job->sums_stride + j];

			for (size_t i = 0; i < job->depth; i++)
				sum += (uint32_t) job->left[row * job->left_stride + i] * entries[j][i];
			job->sums[row * job->sums_stride + j] = sum & COEFFICIENT_MASK;
		}
	}
}

static void
multiply(const product *job, const tile *panel)
{
	const kernel *k = __real_kernel_in_use();

	for (size_t row = 0; row < job->rows; row++)
		VALGRIND_MAKE_MEM_UNDEFINED(job->sums + row * job->sums_stride,
									TILE_COLUMNS * sizeof *job->sums);
	if (RUNNING_ON_VALGRIND && !is_new_shape(k, job))
	{
		(void) VALGRIND_NON_SIMD_CALL2(multiply_outside, job, panel);
		return;
	}
	for (size_t row = 0; row < job->rows; row++)
		VALGRIND_MAKE_MEM_UNDEFINED(job->left + row * job->left_stride, job->depth);
	VALGRIND_MAKE_MEM_UNDEFINED(panel, job->depth / TILE_ROWS * sizeof *panel);
	k->multiply(job, panel);
}

const kernel *
__wrap_kernel_in_use(void)
{
	static kernel watched;

	watched = *__real_kernel_in_use();
	watched.multiply = multiply;
	return &watched;
}
