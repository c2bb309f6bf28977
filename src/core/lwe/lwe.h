/* The paper's suites: the entries of their table, which family.h describes. */
#ifndef UE_LWE_H
#define UE_LWE_H

#include "matrix.h"

/* An expanded public key or token.  Both types of token have the same shape, and one update. */
typedef struct lwe_key
{
	ue_suite suite;
	matrix a_b; /* n x (n + 512): A and B side by side, so that Zero is one product */
	/* In a token, row j.n_old + i encrypts -(digit j's weight).S_old[i] under the new key. */
	matrix switching;
} lwe_key;

/* noise.c */
uint64_t lwe_fresh_noise(ue_suite suite);
uint64_t lwe_update_noise(ue_token_type type, suite_pair suites);

/* keys.c */
ue_result lwe_write_key_rows(uint8_t *rows, ue_suite suite, sample_sources *sources);
ue_result lwe_write_compact_rows(uint8_t *rows, suite_pair suites, generator *old_secret,
								 sample_sources *sources);
ue_result lwe_write_public_rows(uint8_t *rows, suite_pair suites, generator *old_secret,
								const void *new_key, generator *coins);
ue_result lwe_expand_key(expanded *key, ue_suite suite, stored_samples *samples);
ue_result lwe_expand_token(expanded *token, const ue_info *info, stored_samples *new_key,
						   stored_samples *samples);
void lwe_free_expanded(void *data);
ue_result lwe_expand_secret(expanded *secret, ue_suite suite, generator *source,
							size_t payload_size);

/* values.c */
ue_result lwe_encrypt(uint8_t *blocks, void **kept, const void *key, ue_suite suite,
					  ue_bytes payload);
ue_result lwe_update(void **kept, const void *token, const update_batch *batch);
void lwe_free_workspace(void *kept);
void lwe_decrypt_block(uint8_t *payload, size_t payload_size, const uint8_t *block, ue_suite suite,
					   const void *secret);

#endif
