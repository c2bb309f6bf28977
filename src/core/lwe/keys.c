/* The rows of public keys and tokens: making them, and expanding them for use. */
#include "zero.h"

#define ROW_BYTES (BLOCK_COLUMNS * COEFFICIENT_BYTES)

/* B = A.S + E */
ue_result
lwe_write_key_rows(uint8_t *rows, ue_suite suite, sample_sources *sources)
{
	secret_matrix s;
	ue_result result = secret_matrix_expand(&s, suite, &sources->secret, BLOCK_COLUMNS);

	if (result == UE_OK)
		result = lwe_samples(rows, &s, &sources->uniform, &sources->errors, 0, s.n);
	release(s.entries);
	return result;
}

/* Takes 2^shift.S_old[row] from 512 stored coefficients. */
static void
subtract_secret_row(uint8_t *stored, const secret_matrix *s_old, size_t row, size_t shift)
{
	for (size_t j = 0; j < BLOCK_COLUMNS; j++, stored += COEFFICIENT_BYTES)
	{
		uint32_t coefficient = load24(stored);

		store24(stored, coefficient - ((uint32_t) s_old->entries[j * s_old->n + row] << shift));
	}
}

/* a.S_new + e - 2^(8 + 8j).S_old[i] for each byte j and row i. */
ue_result
lwe_write_compact_rows(uint8_t *rows, suite_pair suites, generator *old_secret,
					   sample_sources *sources)
{
	secret_matrix s_old;
	secret_matrix s_new = {0};
	ue_result result = secret_matrix_expand(&s_old, suites.from, old_secret, BLOCK_COLUMNS);

	if (result == UE_OK)
		result = secret_matrix_expand(&s_new, suites.to, &sources->secret, BLOCK_COLUMNS);
	for (uint32_t digit = 0; digit < COMPACT_DIGITS && result == UE_OK; digit++)
	{
		result = lwe_samples(rows, &s_new, &sources->uniform, &sources->errors, digit, s_old.n);
		for (size_t i = 0; i < s_old.n && result == UE_OK; i++, rows += ROW_BYTES)
			subtract_secret_row(rows, &s_old, i, DROPPED_BITS + 8 * digit);
	}
	release(s_new.entries);
	release(s_old.entries);
	return result;
}

/* Zero(pk_new) - (0, 2^(8 + j).S_old[i]) for each bit j and row i. */
static ue_result
write_masked_rows(uint8_t *out, wide_block *masks, const secret_matrix *s_old,
				  const lwe_key *new_key, generator *coins)
{
	for (uint32_t digit = 0; digit < PUBLIC_DIGITS; digit++)
	{
		for (uint32_t row = 0; row < s_old->n; row++)
		{
			if (row % BATCH_ROWS == 0)
				TRY(zero_compute(masks, BATCH_ROWS, BLOCK_COLUMNS, new_key, coins,
								 (stream_index){digit, row}));
			for (size_t j = 0; j < new_key->a_b.columns; j++, out += COEFFICIENT_BYTES)
				store24(out, masks[row % BATCH_ROWS].at[j]);
			subtract_secret_row(out - ROW_BYTES, s_old, row, DROPPED_BITS + digit);
		}
	}
	return UE_OK;
}

ue_result
lwe_write_public_rows(uint8_t *rows, suite_pair suites, generator *old_secret, const void *new_key,
					  generator *coins)
{
	wide_block *masks = allocate(BATCH_ROWS * sizeof *masks);
	secret_matrix s_old = {0};
	ue_result result = masks == NULL
						   ? OUT_OF_MEMORY()
						   : secret_matrix_expand(&s_old, suites.from, old_secret, BLOCK_COLUMNS);

	if (result == UE_OK)
		result = write_masked_rows(rows, masks, &s_old, new_key, coins);
	release(s_old.entries);
	release(masks);
	return result;
}

/* The rows (a, b), for each of so many digits. */
static ue_result
fill_with_samples(matrix *m, stored_samples *samples, uint32_t digits)
{
	size_t rows = m->rows / digits;

	TRY(matrix_fill(m, 0, m->columns - BLOCK_COLUMNS,
					row_major(samples->rows, m->rows, BLOCK_COLUMNS)));
	for (uint32_t digit = 0; digit < digits; digit++)
		TRY(lwe_expand_uniform(m, digit * rows, &samples->uniform, digit, rows));
	return UE_OK;
}

ue_result
lwe_expand_key(expanded *key, ue_suite suite, stored_samples *samples)
{
	size_t n = suite_dimension(suite);
	lwe_key *made = key->data = allocate_zeroed(sizeof *made);

	if (made == NULL)
		return OUT_OF_MEMORY();
	made->suite = suite;
	TRY(matrix_allocate(&made->a_b, n, n + BLOCK_COLUMNS));
	key->memory = matrix_memory(&made->a_b);
	return fill_with_samples(&made->a_b, samples, 1);
}

ue_result
lwe_expand_token(expanded *token, const ue_info *info, stored_samples *new_key,
				 stored_samples *samples)
{
	TRY(lwe_expand_key(token, info->key.suite, new_key));

	lwe_key *made = token->data;
	matrix *m = &made->switching;

	TRY(matrix_allocate(m, token_digits(info->token_type) * suite_dimension(info->old_key.suite),
						made->a_b.columns));
	token->memory += matrix_memory(m);
	return info->token_type == UE_TOKEN_PUBLIC
			   ? matrix_fill(m, 0, 0, row_major(samples->rows, m->rows, m->columns))
			   : fill_with_samples(m, samples, COMPACT_DIGITS);
}

void
lwe_free_expanded(void *data)
{
	lwe_key *key = data;

	if (key == NULL)
		return;
	matrix_release(&key->switching);
	matrix_release(&key->a_b);
	release(key);
}

ue_result
lwe_expand_secret(expanded *secret, ue_suite suite, generator *source, size_t payload_size)
{
	size_t columns = payload_size * SYMBOLS_PER_BYTE;
	secret_matrix s;
	ue_result result = secret_matrix_expand(&s, suite, source, columns);

	*secret = (expanded){s.entries, s.n * columns};
	return result;
}
