/* Randomness from the system, and from OpenSSL hashes, HMAC, seed expansion and AES-GCM. */
#ifndef UE_SYMMETRIC_H
#define UE_SYMMETRIC_H

#include <openssl/types.h>

#include "suite.h"

#define SEED_BYTES ((size_t) 32)
#define DIGEST_BYTES ((size_t) 32)
/* What AES-GCM adds to what it seals. */
#define SEAL_BYTES ((size_t) 16)
/* No family reads further into one stream. */
#define MAX_STREAM_BYTES ((size_t) 9216)

/* A list of byte strings, for the functions that hash several. */
typedef struct parts
{
	const ue_bytes *part;
	size_t count;
} parts;

#define PARTS(...)                                                                                 \
	((parts){(const ue_bytes[]){__VA_ARGS__},                                                      \
			 sizeof((const ue_bytes[]){__VA_ARGS__}) / sizeof(ue_bytes)})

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

/* The same, for many messages under one key, which it borrows.  The rest starts as zeros. */
typedef struct authenticator
{
	const uint8_t *key;
	EVP_MAC_CTX *hmac;
	bool is_keyed;
} authenticator;

ue_result authenticator_tag(uint8_t out[UE_TAG_BYTES], authenticator *a, parts input);
void authenticator_close(authenticator *a);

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
/* Under a key from the system's generator. */
ue_result generator_open_random(generator *source, ue_suite suite);
void generator_close(generator *source);
ue_result generator_bytes(generator *source, stream_index stream, uint8_t *out, size_t size);

/* In place, with the tag after the data.  The nonce is fixed, so a key must seal only once. */
ue_result gcm_seal(const uint8_t key[SEED_BYTES], ue_bytes associated, uint8_t *data, size_t size);
ue_result gcm_open(const uint8_t key[SEED_BYTES], ue_bytes associated, uint8_t *data, size_t size);

#endif
