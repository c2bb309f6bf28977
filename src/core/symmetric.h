/* Randomness from the system, and from OpenSSL hashes, HMAC, seed expansion and AES-GCM. */
#ifndef UE_SYMMETRIC_H
#define UE_SYMMETRIC_H

#include <openssl/types.h>

#include "lwe/params.h"

/* What AES-GCM adds to what it seals. */
#define SEAL_BYTES ((size_t) 16)
/* The longest stream is Zero's: two bytes for each sample of r, e1 and e2. */
#define MAX_STREAM_BYTES (2 * (2 * MAX_DIMENSION + BLOCK_COLUMNS))

/* A list of byte strings, for the functions that hash several. */
typedef struct parts
{
	const ue_bytes *part;
	size_t count;
} parts;

#define PARTS(...)                                                                                 \
	((parts){(const ue_bytes[]){__VA_ARGS__},                                                      \
			 sizeof((const ue_bytes[]){__VA_ARGS__}) / sizeof(ue_bytes)})

/* The suites that a derivation is bound to; UE_SUITE_DEFAULT where there is none. */
typedef struct suite_pair
{
	ue_suite from;
	ue_suite to;
} suite_pair;

#define NO_SUITE ((suite_pair){UE_SUITE_DEFAULT, UE_SUITE_DEFAULT})
#define ONE_SUITE(suite) ((suite_pair){UE_SUITE_DEFAULT, (suite)})

ue_result random_secret(uint8_t *out, size_t size);
/* SHA-256 of the parts, one after another. */
ue_result digest(uint8_t out[DIGEST_BYTES], parts input);
/* SHAKE256 of the purpose, the suites and the inputs, each with its length. */
ue_result derive(uint8_t out[SEED_BYTES], const char *purpose, suite_pair suites, parts inputs);

/* HMAC-SHA256, for one key after another.  Close it even if opening failed. */
ue_result hmac_open(EVP_MAC_CTX **hmac);
void hmac_close(EVP_MAC_CTX *hmac);
/* Of the parts, one after another, cut to a tag's size.  out may be one of them. */
ue_result hmac_tag(uint8_t out[UE_TAG_BYTES], EVP_MAC_CTX *hmac, const uint8_t key[SEED_BYTES],
				   parts input);

/* Independent streams under one derived key.  Close it even if opening failed. */
typedef struct generator
{
	EVP_CIPHER_CTX *aes;
	EVP_MD_CTX *shake;
	uint8_t key[SEED_BYTES];
} generator;

typedef struct stream_index
{
	uint32_t major;
	uint32_t minor;
} stream_index;

/* suites.to chooses between AES and SHAKE. */
ue_result generator_open(generator *source, const char *purpose, suite_pair suites, parts inputs);
void generator_close(generator *source);
ue_result generator_bytes(generator *source, stream_index stream, uint8_t *out, size_t size);
/* Samples from chi; count is a multiple of 64. */
ue_result generator_noise(generator *source, stream_index stream, int8_t *out, size_t count);

/* In place, with the tag after the data.  The nonce is fixed, so a key must seal only once. */
ue_result gcm_seal(const uint8_t key[SEED_BYTES], ue_bytes associated, uint8_t *data, size_t size);
ue_result gcm_open(const uint8_t key[SEED_BYTES], ue_bytes associated, uint8_t *data, size_t size);

#endif
