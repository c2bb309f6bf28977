/*
 * What a family of suites does: its arithmetic, on whole payloads.  The rest of the core has the
 * headers, the frame and the tags, and opens every generator, so that seeds follow one set of
 * rules.  docs/internals/scheme.md describes the families.
 */
#ifndef UE_FAMILY_H
#define UE_FAMILY_H

#include "symmetric.h"

/* A payload goes into blocks as symbols, the lowest bits of each byte first. */
#define MESSAGE_BITS 2
#define SYMBOLS_PER_BYTE ((size_t) 8 / MESSAGE_BITS)
#define SYMBOL_MASK ((1U << MESSAGE_BITS) - 1)
/* In a public key or a token. */
#define COEFFICIENT_BYTES ((size_t) 3)

/* A key or a token in the form that its family computes with. */
typedef struct expanded
{
	void *data;
	size_t memory;
} expanded;

/* Where the terms of b = a.S + e come from, in a public key or a compact token. */
typedef struct sample_sources
{
	generator uniform;
	generator secret;
	generator errors;
} sample_sources;

/* Those b as stored, and their a.  A public token stores whole rows, and has no generator. */
typedef struct stored_samples
{
	const uint8_t *rows;
	generator uniform;
} stored_samples;

/* One value's blocks, before and after an update. */
typedef struct update_job
{
	ue_bytes old_value;
	const uint8_t *from;
	uint8_t *to;
	size_t payload_size;
} update_job;

typedef struct update_batch
{
	const update_job *jobs;
	size_t count;
	const ue_info *token;
	const uint8_t *token_digest;
	const ue_bytes *seed; /* NULL for random coins */
} update_batch;

struct family
{
	/* The earliest format that has it. */
	unsigned first_version;
	/* A block holds this many bytes of payload.  Only a value's last block holds fewer. */
	size_t block_payload;
	size_t (*block_size)(ue_suite suite, size_t payload_size);
	size_t (*key_rows_size)(ue_suite suite);
	size_t (*token_rows_size)(ue_token_type type, suite_pair suites);

	/* Past this variance a block could fail with probability over 2^-64. */
	uint64_t variance_limit;
	uint64_t (*fresh_noise)(ue_suite suite);
	uint64_t (*update_noise)(ue_token_type type, suite_pair suites);

	/* For ue_suite_batch() and ue_suite_memory(). */
	size_t best_batch;
	size_t handle_memory[UE_KIND_CIPHERTEXT + 1];

	ue_result (*write_key_rows)(uint8_t *rows, ue_suite suite, sample_sources *sources);
	ue_result (*write_compact_rows)(uint8_t *rows, suite_pair suites, generator *old_secret,
									sample_sources *sources);
	/* NULL if the family has no public tokens. */
	ue_result (*write_public_rows)(uint8_t *rows, suite_pair suites, generator *old_secret,
								   const void *new_key, generator *coins);

	/* Free what these give even if they fail.  free_expanded() takes NULL. */
	ue_result (*expand_key)(expanded *key, ue_suite suite, stored_samples *samples);
	ue_result (*expand_token)(expanded *token, const ue_info *info, stored_samples *new_key,
							  stored_samples *samples);
	void (*free_expanded)(void *data);
	/* As much of S as a block of that payload needs, in one allocation.  Release it likewise. */
	ue_result (*expand_secret)(expanded *secret, ue_suite suite, generator *source,
							   size_t payload_size);

	/* An encryptor or updater keeps a workspace for the family.  It starts as NULL. */
	ue_result (*encrypt)(uint8_t *blocks, void **workspace, const void *key, ue_suite suite,
						 ue_bytes payload);
	ue_result (*update)(void **workspace, const void *token, const update_batch *batch);
	void (*free_workspace)(void *workspace);
	void (*decrypt_block)(uint8_t *payload, size_t payload_size, const uint8_t *block,
						  ue_suite suite, const void *secret);
};

extern const family lwe_family, module_family;

static inline size_t
block_count(const family *f, size_t payload_size)
{
	return (payload_size + f->block_payload - 1) / f->block_payload;
}

/* How much of the payload the block of that index holds. */
static inline size_t
block_payload(const family *f, size_t payload_size, size_t block)
{
	return min_size(f->block_payload, payload_size - block * f->block_payload);
}

/* From the start of a value's first block. */
static inline size_t
block_offset(ue_suite suite, size_t block)
{
	return block * family_of(suite)->block_size(suite, family_of(suite)->block_payload);
}

/* In a seeded update, block b of the job takes the stream (0, b) of this generator. */
static inline ue_result
open_seeded_coins(generator *coins, const update_batch *batch, const update_job *job)
{
	return generator_open(coins, "ue1 seeded zero", token_suites(batch->token),
						  PARTS(*batch->seed, {batch->token_digest, DIGEST_BYTES}, job->old_value));
}

#endif
