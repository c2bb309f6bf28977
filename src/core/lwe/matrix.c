#include "matrix.h"

/* A batch's digits and one panel, this deep, fit in a 512 KB L2 cache. */
#define MAX_DEPTH ((size_t) 4096)

static tile *
tile_at(const matrix *m, size_t row, size_t column)
{
	return m->tiles + column / TILE_COLUMNS * (m->rows / TILE_ROWS) + row / TILE_ROWS;
}

size_t
matrix_memory(const matrix *m)
{
	return m->rows * m->columns * PLANES + PREFETCH_TILES * sizeof(tile);
}

ue_result
matrix_allocate(matrix *m, size_t rows, size_t columns)
{
	*m = (matrix){NULL, rows, columns};
	m->tiles = allocate(matrix_memory(m));
	return m->tiles == NULL ? OUT_OF_MEMORY() : UE_OK;
}

void
matrix_release(matrix *m)
{
	release(m->tiles);
	m->tiles = NULL;
}

static void
fill_tile(tile *restrict out, const uint8_t *restrict corner, size_t row_step, size_t column_step)
{
	for (size_t column = 0; column < TILE_COLUMNS; column++, corner += column_step)
		for (size_t p = 0; p < PLANES; p++)
			for (size_t row = 0; row < TILE_ROWS; row++)
				out->plane[p][column][row] = corner[row * row_step + p];
}

ue_result
matrix_fill(matrix *m, size_t row, size_t column, coefficients source)
{
	size_t row_step = source.row_step * COEFFICIENT_BYTES;
	size_t column_step = source.column_step * COEFFICIENT_BYTES;

	/* In bands of rows, so that both the source and the panels are walked in long runs. */
	for (size_t band = 0; band < source.rows; band += BATCH_ROWS)
	{
		TRY(poll_cancel());
		for (size_t j = 0; j < source.columns; j += TILE_COLUMNS)
			for (size_t i = band; i < band + BATCH_ROWS; i += TILE_ROWS)
				fill_tile(tile_at(m, row + i, column + j),
						  source.data + i * row_step + j * column_step, row_step, column_step);
	}
	return UE_OK;
}

ue_result
matrix_multiply(product job, const matrix *m, size_t columns)
{
	const kernel *chosen = kernel_in_use();
	product part = job;

	for (size_t row = 0; row < m->rows; row += MAX_DEPTH)
	{
		part.left = job.left + row;
		part.depth = min_size(MAX_DEPTH, m->rows - row);
		for (size_t column = 0; column < columns; column += TILE_COLUMNS)
		{
			TRY(poll_cancel());
			part.sums = job.sums + column;
			chosen->multiply(&part, tile_at(m, row, column));
		}
	}
	return UE_OK;
}
