/* Matrices modulo 2^24 in the kernels' layout, and the one product that the whole scheme uses. */
#ifndef UE_MATRIX_H
#define UE_MATRIX_H

#include "kernel/kernel.h"
#include "params.h"

/* Panel after panel, so that the first columns are a prefix.  Both sizes are multiples of 64. */
typedef struct matrix
{
	tile *tiles;
	size_t rows;
	size_t columns;
} matrix;

/* Coefficients as stored, three bytes each.  Swapping the two steps transposes them. */
typedef struct coefficients
{
	const uint8_t *data;
	size_t rows;
	size_t columns;
	size_t row_step; /* in coefficients */
	size_t column_step;
} coefficients;

static inline coefficients
row_major(const uint8_t *data, size_t rows, size_t columns)
{
	return (coefficients){data, rows, columns, columns, 1};
}

static inline coefficients
transposed(coefficients source)
{
	return (coefficients){source.data, source.columns, source.rows, source.column_step,
						  source.row_step};
}

ue_result matrix_allocate(matrix *m, size_t rows, size_t columns);
void matrix_release(matrix *m);
size_t matrix_memory(const matrix *m);
/* Copies source into m, with its top left corner at (row, column). */
ue_result matrix_fill(matrix *m, size_t row, size_t column, coefficients source);

/* job.sums += job.left . (the first columns of m).  job.depth is ignored: it is m's height. */
ue_result matrix_multiply(product job, const matrix *m, size_t columns);

#endif
