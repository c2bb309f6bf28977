#include "samples.h"

typedef struct workspace
{
	uint32_t sums[BLOCK_COLUMNS][BATCH_ROWS];
	int8_t errors[BLOCK_COLUMNS];
	uint8_t uniform[BATCH_ROWS * MAX_DIMENSION * COEFFICIENT_BYTES];
	matrix uniform_transposed;
} workspace;

ue_result
draw_noise(generator *source, stream_index stream, int8_t *out, size_t count)
{
	_Alignas(64) uint16_t uniform[MAX_STREAM_BYTES / sizeof(uint16_t)];
	size_t size = count * sizeof uniform[0];
	ue_result result = generator_bytes(source, stream, (uint8_t *) uniform, size);

	if (result == UE_OK)
		kernel_in_use()->sample(out, uniform, count);
	ue_wipe(uniform, size);
	return result;
}

ue_result
secret_matrix_expand(secret_matrix *s, ue_suite suite, generator *source, size_t columns)
{
	size_t n = suite_dimension(suite);

	*s = (secret_matrix){allocate(n * columns), n};
	if (s->entries == NULL)
		return OUT_OF_MEMORY();
	for (uint32_t j = 0; j < columns; j++)
		TRY(draw_noise(source, (stream_index){0, j}, s->entries + j * n, n));
	return UE_OK;
}

static ue_result
uniform_batch(uint8_t *out, generator *uniform, stream_index first, size_t n)
{
	size_t row_size = n * COEFFICIENT_BYTES;

	for (uint32_t i = 0; i < BATCH_ROWS; i++)
		TRY(generator_bytes(uniform, (stream_index){first.major, first.minor + i},
							out + i * row_size, row_size));
	return UE_OK;
}

/* The kernel wants the small matrix on the left, so this computes the transpose of a.S. */
static ue_result
sample_batch(uint8_t *out, workspace *work, const secret_matrix *s, generator *uniform,
			 generator *errors, stream_index first)
{
	product job = {.sums = work->sums[0],
				   .sums_stride = BATCH_ROWS,
				   .left = s->entries,
				   .left_stride = s->n,
				   .rows = BLOCK_COLUMNS,
				   .is_small = true};

	TRY(uniform_batch(work->uniform, uniform, first, s->n));
	TRY(matrix_fill(&work->uniform_transposed, 0, 0,
					transposed(row_major(work->uniform, BATCH_ROWS, s->n))));
	memset(work->sums, 0, sizeof work->sums);
	TRY(matrix_multiply(job, &work->uniform_transposed, BATCH_ROWS));
	for (uint32_t i = 0; i < BATCH_ROWS; i++)
	{
		TRY(draw_noise(errors, (stream_index){first.major, first.minor + i}, work->errors,
					   BLOCK_COLUMNS));
		for (size_t j = 0; j < BLOCK_COLUMNS; j++, out += COEFFICIENT_BYTES)
			store24(out, work->sums[j][i] + (uint32_t) work->errors[j]);
	}
	return UE_OK;
}

ue_result
lwe_samples(uint8_t *out, const secret_matrix *s, generator *uniform, generator *errors,
			uint32_t digit, size_t rows)
{
	workspace *work = allocate(sizeof *work);

	if (work == NULL)
		return OUT_OF_MEMORY();

	ue_result result = matrix_allocate(&work->uniform_transposed, s->n, BATCH_ROWS);

	for (uint32_t row = 0; row < rows && result == UE_OK; row += BATCH_ROWS)
		result = sample_batch(out + row * BLOCK_COLUMNS * COEFFICIENT_BYTES, work, s, uniform,
							  errors, (stream_index){digit, row});
	matrix_release(&work->uniform_transposed);
	release(work);
	return result;
}

ue_result
lwe_expand_uniform(matrix *m, size_t first_row, generator *uniform, uint32_t digit, size_t rows)
{
	size_t n = m->columns - BLOCK_COLUMNS;
	uint8_t *batch = allocate(BATCH_ROWS * n * COEFFICIENT_BYTES);
	ue_result result = batch == NULL ? OUT_OF_MEMORY() : UE_OK;

	for (uint32_t row = 0; row < rows && result == UE_OK; row += BATCH_ROWS)
	{
		result = uniform_batch(batch, uniform, (stream_index){digit, row}, n);
		if (result == UE_OK)
			result = matrix_fill(m, first_row + row, 0, row_major(batch, BATCH_ROWS, n));
	}
	release(batch);
	return result;
}
