/* The secret matrix S, and the LWE samples under it that make a public key or a compact token. */
#ifndef UE_LWE_SAMPLES_H
#define UE_LWE_SAMPLES_H

#include "matrix.h"

/* Samples from chi; count is a multiple of 64. */
ue_result draw_noise(generator *source, stream_index stream, int8_t *out, size_t count);

/* The first columns of S, one after another. */
typedef struct secret_matrix
{
	int8_t *entries;
	size_t n;
} secret_matrix;

/* Release the entries even if it fails. */
ue_result secret_matrix_expand(secret_matrix *s, ue_suite suite, generator *source, size_t columns);

/* Writes rows of a.S + e, 512 coefficients each; row i takes the streams (digit, i). */
ue_result lwe_samples(uint8_t *out, const secret_matrix *s, generator *uniform, generator *errors,
					  uint32_t digit, size_t rows);

/* Fills m from first_row down, in its first n columns, with those same rows a. */
ue_result lwe_expand_uniform(matrix *m, size_t first_row, generator *uniform, uint32_t digit,
							 size_t rows);

#endif
