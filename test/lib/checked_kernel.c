/* Shows AddressSanitizer all that a call may touch, for the kernels of test/sanitized.mk. */
#include <assert.h>

#include "lwe/kernel/kernel.h"
#include "module/kernel/kernel.h"

/* Declared here, since GCC's header and clang's are not on each other's path. */
/* NOLINTNEXTLINE(bugprone-reserved-identifier) */
void *__asan_region_is_poisoned(const void *start, size_t size);
const kernel *unchecked_kernel(void);
const ring_kernel *unchecked_ring_kernel(void);

static void
check(const void *start, size_t size)
{
	const volatile char *poisoned = __asan_region_is_poisoned(start, size);

	/* Reading it brings the usual report. */
	if (poisoned != NULL)
		(void) *poisoned;
}

static void
multiply(const product *job, const tile *panel)
{
	assert(job->depth % 64 == 0 && (uintptr_t) panel % _Alignof(tile) == 0);
	check(panel, job->depth / TILE_ROWS * sizeof *panel);
	for (size_t row = 0; row < job->rows; row++)
	{
		check(job->left + row * job->left_stride, job->depth);
		check(job->sums + row * job->sums_stride, TILE_COLUMNS * sizeof *job->sums);
	}
	unchecked_kernel()->multiply(job, panel);
}

static void
sample(int8_t *noise, const uint16_t *uniform, size_t count)
{
	assert(count % 64 == 0);
	check(noise, count);
	check(uniform, count * sizeof *uniform);
	unchecked_kernel()->sample(noise, uniform, count);
}

static void
project(uint16_t *out, const uint16_t *vector, const int8_t *columns, size_t n, size_t count)
{
	assert(n % 64 == 0 && count % 64 == 0);
	check(out, count * sizeof *out);
	check(vector, n * sizeof *vector);
	check(columns, n * count);
	unchecked_kernel()->project(out, vector, columns, n, count);
}

const kernel *
kernel_in_use(void)
{
	static const kernel checked = {.multiply = multiply, .sample = sample, .project = project};

	return &checked;
}

static void
check_polynomials(const int32_t *start, size_t count)
{
	assert((uintptr_t) start % 64 == 0);
	check(start, count * DEGREE * sizeof *start);
}

static void
transform(int32_t *polynomials, size_t count)
{
	check_polynomials(polynomials, count);
	unchecked_ring_kernel()->transform(polynomials, count);
}

static void
transform_small(int32_t *out, const int8_t *polynomials, size_t count)
{
	check_polynomials(out, count);
	check(polynomials, count * DEGREE);
	unchecked_ring_kernel()->transform_small(out, polynomials, count);
}

static void
multiply_in_ring(int32_t *out, const int32_t *left, const int32_t *matrix, size_t rows,
				 size_t columns)
{
	assert(rows <= MAX_TERMS);
	check_polynomials(out, columns);
	check_polynomials(left, rows);
	check_polynomials(matrix, rows * columns);
	unchecked_ring_kernel()->multiply(out, left, matrix, rows, columns);
}

const ring_kernel *
ring_kernel_in_use(void)
{
	static const ring_kernel checked = {transform, transform_small, multiply_in_ring};

	return &checked;
}
