/*
 * The module suites: the entries of their table, which family.h describes.
 *
 * Every expanded object is a ring_matrix.  A secret key is S, and a public key is (A | B).  A token
 * has its rows (a | b) above the new public key, so that an update with its Zero is one product.
 */
#ifndef UE_MODULE_H
#define UE_MODULE_H

#include "ring.h"

/* noise.c */
uint64_t module_fresh_noise(ue_suite suite);
uint64_t module_update_noise(ue_token_type type, suite_pair suites);

/* keys.c */
ue_result module_write_key_rows(uint8_t *rows, ue_suite suite, sample_sources *sources);
ue_result module_write_compact_rows(uint8_t *rows, suite_pair suites, generator *old_secret,
									sample_sources *sources);
ue_result module_expand_key(expanded *key, ue_suite suite, stored_samples *samples);
ue_result module_expand_token(expanded *token, const ue_info *info, stored_samples *new_key,
							  stored_samples *samples);
ue_result module_expand_secret(expanded *secret, ue_suite suite, generator *source,
							   size_t payload_size);

/* values.c */
ue_result module_encrypt(uint8_t *blocks, void **workspace, const void *key, ue_suite suite,
						 ue_bytes payload);
ue_result module_update(void **workspace, const void *token, const update_batch *batch);
/* c2 - c1.S: the message, and the noise. */
void module_phase(int32_t *phase, size_t payload_size, const uint8_t *block, const ring_matrix *s);
void module_decrypt_block(uint8_t *payload, size_t payload_size, const uint8_t *block,
						  ue_suite suite, const void *secret);

#endif
