/* The byte layout of format version 1, which docs/format.md specifies. */
#ifndef UE_FORMAT_H
#define UE_FORMAT_H

#include "symmetric.h"

#define FORMAT_VERSION 1

/* The structures below are the stored bytes: packed, and little-endian like the machine. */
#define STORED __attribute__((packed, may_alias))

typedef struct STORED stored_name
{
	uint8_t suite;
	uint8_t keyring[UE_KEYRING_BYTES];
	uint32_t epoch;
	uint8_t id[UE_KEY_ID_BYTES];
} stored_name;

/* Every object opens with this. */
typedef struct STORED stored_prefix
{
	uint8_t magic[2];
	uint8_t kind;
	uint8_t version;
	stored_name key;
} stored_prefix;

typedef struct STORED stored_secret_key
{
	stored_prefix prefix;
	uint8_t seed[SEED_BYTES];
	uint8_t check[16];
} stored_secret_key;

typedef struct STORED stored_public_key
{
	stored_prefix prefix;
	uint8_t digest[DIGEST_BYTES];
	uint8_t matrix_seed[SEED_BYTES];
	uint8_t b[];
} stored_public_key;

/* The body is the new public key, then the seed of a if the token is compact, then the rows. */
typedef struct STORED stored_token
{
	stored_prefix prefix;
	stored_name old_key;
	uint8_t type;
	uint8_t digest[DIGEST_BYTES];
	uint8_t body[];
} stored_token;

/* The body is the blocks, then the sealed frame if the value is an envelope. */
typedef struct STORED stored_ciphertext
{
	stored_prefix prefix;
	uint8_t mode;
	uint64_t variance;
	uint32_t padded_size;
	uint16_t crc;
	uint8_t body[];
} stored_ciphertext;

_Static_assert(sizeof(stored_secret_key) == 81, "a secret key is 108 base64 digits, unpadded");
_Static_assert(sizeof(stored_token) == UE_HEAD_BYTES, "a token has the longest header");
_Static_assert(sizeof(stored_ciphertext) == 48, "a ciphertext's header is 48 bytes");

struct ue_secret_key
{
	ue_key_name name;
	stored_secret_key stored;
};

#define PADDING_UNIT ((size_t) 16)
#define CONTEXT_BYTES ((size_t) 16)

static inline size_t
max_value_size(ue_mode mode)
{
	return mode == UE_MODE_FULL ? UE_MAX_FULL_BYTES : UE_MAX_ENVELOPE_BYTES;
}

/* A frame is the value's secret, the sealed padded value and the tag. */
static inline size_t
frame_size(size_t padded_size)
{
	return SEED_BYTES + padded_size + TAG_BYTES;
}

/* How much of the frame goes into lattice blocks. */
static inline size_t
payload_size(const ue_info *value)
{
	return value->mode == UE_MODE_FULL ? frame_size(value->padded_size) : SEED_BYTES;
}

static inline size_t
block_count(const ue_info *value)
{
	return (payload_size(value) + BLOCK_PAYLOAD - 1) / BLOCK_PAYLOAD;
}

static inline size_t
block_columns(const ue_info *value, size_t block)
{
	return min_size(BLOCK_PAYLOAD, payload_size(value) - block * BLOCK_PAYLOAD) * COLUMNS_PER_BYTE;
}

/* From the start of the ciphertext.  Only the last block can be short. */
static inline size_t
block_offset(ue_suite suite, size_t block)
{
	return sizeof(stored_ciphertext) +
		   block * (suite_dimension(suite) + BLOCK_COLUMNS) * sizeof(uint16_t);
}

/* What follows the blocks in the clear: an envelope's sealed body, or nothing. */
static inline size_t
tail_size(const ue_info *value)
{
	return frame_size(value->padded_size) - payload_size(value);
}

size_t public_key_size(ue_suite suite);
size_t token_size(ue_token_type type, ue_suite from, ue_suite to);
size_t ciphertext_size(const ue_info *value);

stored_name name_to_stored(const ue_key_name *name);
stored_prefix make_prefix(ue_kind kind, const ue_key_name *name);
void write_ciphertext_header(uint8_t *out, const ue_info *value);

ue_result fail_wrong_kind(ue_kind found, ue_kind wanted);
/* Fails unless a token may lead from one key to the other. */
ue_result check_token_direction(ue_token_type type, const ue_key_name *from, const ue_key_name *to);
/* ue_inspect(), and that the object has the size that its header gives. */
ue_result inspect_whole(ue_info *info, ue_kind kind, ue_bytes object);

/* integrity.c: the digests that keys and tokens carry. */
ue_result secret_key_finish(stored_secret_key *key);
ue_result secret_key_read(ue_secret_key *key, ue_bytes binary);
ue_result public_key_finish(stored_public_key *key);
ue_result token_finish(stored_token *token, size_t size);

#endif
