/* The rows of public keys and tokens: making them, and expanding them for use. */
#include "module.h"
#include "sampling.h"
#include "words.h"

#define ROW_LENGTH (MESSAGE_POLYNOMIALS * DEGREE)
#define ROW_BYTES (ROW_LENGTH * COEFFICIENT_BYTES)

/* One row in the making. */
typedef struct row_scratch
{
	_Alignas(64) int32_t a[MAX_RANK * DEGREE];
	int32_t sums[ROW_LENGTH];
	uint8_t random[ROW_LENGTH];
	int8_t small[ROW_LENGTH];
} row_scratch;

static ue_result
wipe_scratch(row_scratch *scratch, ue_result result)
{
	ue_wipe(scratch, sizeof *scratch);
	wipe_stack_below();
	return result;
}

/* The first polynomials of S[row]. */
static ue_result
draw_secret_row(row_scratch *scratch, generator *secret, uint32_t row, size_t columns)
{
	TRY(generator_bytes(secret, (stream_index){0, row}, scratch->random, columns * DEGREE / 2));
	sample_small(scratch->small, scratch->random, columns * DEGREE);
	return UE_OK;
}

APART static ue_result
fill_secret(ring_matrix *s, row_scratch *scratch, generator *source)
{
	if (s == NULL)
		return OUT_OF_MEMORY();
	for (uint32_t row = 0; row < s->rows; row++)
	{
		TRY(draw_secret_row(scratch, source, row, s->columns));
		ring_kernel_in_use()->transform_small(scratch->sums, scratch->small, s->columns);
		ring_matrix_set_row(s, row, scratch->sums);
	}
	return UE_OK;
}

ue_result
module_expand_secret(expanded *secret, ue_suite suite, generator *source, size_t payload_size)
{
	row_scratch scratch;

	*secret = ring_matrix_allocate(rank_of(suite), message_polynomials(payload_size));
	return wipe_scratch(&scratch, fill_secret(secret->data, &scratch, source));
}

/* a.S + e, with a and e from that stream of their generators. */
static ue_result
compute_sample(row_scratch *scratch, const ring_matrix *s, sample_sources *sources,
			   stream_index stream)
{
	TRY(poll_cancel());
	TRY(sample_uniform(scratch->a, &sources->uniform, stream, s->rows * DEGREE));
	ring_kernel_in_use()->transform(scratch->a, s->rows);
	ring_multiply(scratch->sums, scratch->a, s, MESSAGE_POLYNOMIALS);
	TRY(generator_bytes(&sources->errors, stream, scratch->random, ROW_LENGTH));
	add_wide(scratch->sums, scratch->random, ROW_LENGTH);
	return UE_OK;
}

/* From below 2^25 in magnitude, to 0..q - 1. */
static void
store_row(uint8_t *restrict out, const int32_t *restrict sums)
{
	for (size_t i = 0; i < ROW_LENGTH; i++)
	{
		int32_t x = sums[i] - ((sums[i] + (1 << 22)) >> 23) * MODULUS;

		store24(out + i * COEFFICIENT_BYTES, (uint32_t) (x + (x >> 31 & MODULUS)));
	}
}

/* B = A.S + E */
APART static ue_result
write_key_rows(uint8_t *out, row_scratch *scratch, ring_matrix *s, sample_sources *sources)
{
	TRY(fill_secret(s, scratch, &sources->secret));
	for (uint32_t i = 0; i < s->rows; i++, out += ROW_BYTES)
	{
		TRY(compute_sample(scratch, s, sources, (stream_index){0, i}));
		store_row(out, scratch->sums);
	}
	return UE_OK;
}

ue_result
module_write_key_rows(uint8_t *rows, ue_suite suite, sample_sources *sources)
{
	ring_matrix *s = ring_matrix_allocate(rank_of(suite), MESSAGE_POLYNOMIALS).data;
	row_scratch scratch;
	ue_result result = write_key_rows(rows, &scratch, s, sources);

	release(s);
	return wipe_scratch(&scratch, result);
}

/* a.S_new + e - expand(4^j).S_old[i], for each digit j and row i. */
APART static ue_result
write_token_rows(uint8_t *out, row_scratch *scratch, ring_matrix *s_new, sample_sources *sources,
				 generator *old_secret, size_t old_rank)
{
	TRY(fill_secret(s_new, scratch, &sources->secret));
	for (uint32_t j = 0; j < DIGITS; j++)
	{
		int32_t weight = expand(1U << j * DIGIT_BITS, C1_BITS);

		for (uint32_t i = 0; i < old_rank; i++, out += ROW_BYTES)
		{
			TRY(compute_sample(scratch, s_new, sources, (stream_index){j, i}));
			TRY(draw_secret_row(scratch, old_secret, i, MESSAGE_POLYNOMIALS));
			for (size_t x = 0; x < ROW_LENGTH; x++)
				scratch->sums[x] -= weight * scratch->small[x];
			store_row(out, scratch->sums);
		}
	}
	return UE_OK;
}

ue_result
module_write_compact_rows(uint8_t *rows, suite_pair suites, generator *old_secret,
						  sample_sources *sources)
{
	ring_matrix *s_new = ring_matrix_allocate(rank_of(suites.to), MESSAGE_POLYNOMIALS).data;
	row_scratch scratch;
	ue_result result =
		write_token_rows(rows, &scratch, s_new, sources, old_secret, rank_of(suites.from));

	release(s_new);
	return wipe_scratch(&scratch, result);
}

/* Sets rows of m to (a | b), from first_row down: so many for each of so many digits. */
static ue_result
fill_with_samples(ring_matrix *m, size_t first_row, stored_samples *samples, size_t digits,
				  size_t rows_per_digit)
{
	_Alignas(64) int32_t row[MAX_COLUMNS * DEGREE];
	const uint8_t *stored = samples->rows;

	if (m == NULL)
		return OUT_OF_MEMORY();

	size_t n = m->columns * DEGREE - ROW_LENGTH;

	for (uint32_t j = 0; j < digits; j++)
	{
		for (uint32_t i = 0; i < rows_per_digit; i++, stored += ROW_BYTES)
		{
			TRY(sample_uniform(row, &samples->uniform, (stream_index){j, i}, n));
			for (size_t x = 0; x < ROW_LENGTH; x++)
				row[n + x] = (int32_t) load24(stored + x * COEFFICIENT_BYTES);
			ring_kernel_in_use()->transform(row, m->columns);
			ring_matrix_set_row(m, first_row++, row);
		}
	}
	return UE_OK;
}

ue_result
module_expand_key(expanded *key, ue_suite suite, stored_samples *samples)
{
	size_t rank = rank_of(suite);

	*key = ring_matrix_allocate(rank, rank + MESSAGE_POLYNOMIALS);
	return fill_with_samples(key->data, 0, samples, 1, rank);
}

ue_result
module_expand_token(expanded *token, const ue_info *info, stored_samples *new_key,
					stored_samples *samples)
{
	size_t old_rank = rank_of(info->old_key.suite);
	size_t rank = rank_of(info->key.suite);

	*token = ring_matrix_allocate(DIGITS * old_rank + rank, rank + MESSAGE_POLYNOMIALS);
	TRY(fill_with_samples(token->data, 0, samples, DIGITS, old_rank));
	return fill_with_samples(token->data, DIGITS * old_rank, new_key, 1, rank);
}
