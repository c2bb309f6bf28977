/* The byte layout of format versions 1 and 2, which docs/internals/format.md specifies. */
#ifndef UE_FORMAT_H
#define UE_FORMAT_H

#include "chain.h"

#define FORMAT_VERSION 1
/* Of searchable keys, tagged values, and tokens that do anything to a tag but keep it. */
#define SEARCH_VERSION 2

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

#define KEY_CHECK_BYTES ((size_t) 16)

typedef struct STORED stored_secret_key
{
	stored_prefix prefix;
	uint8_t seed[SEED_BYTES];
	uint8_t check[KEY_CHECK_BYTES];
} stored_secret_key;

/* The check follows the chain. */
typedef struct STORED stored_searchable_key
{
	stored_prefix prefix;
	uint8_t seed[SEED_BYTES];
	uint16_t n_steps;
	uint8_t links[];
} stored_searchable_key;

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

/* The types of a version 2 token.  Both are compact. */
#define TYPE_MOVES_TAGS 0
#define TYPE_REFUSES_TAGS 2

/* The end of a token that moves tags.  Its size is fixed, since the head has no room for a count.
 */
typedef struct STORED stored_steps
{
	uint16_t count;
	uint8_t links[UE_MAX_TAG_STEPS * LINK_BYTES]; /* zeros after the last */
} stored_steps;

/* The body is the tag if there is one, the blocks, and the sealed frame of an envelope. */
typedef struct STORED stored_ciphertext
{
	stored_prefix prefix;
	uint8_t mode;
	uint64_t variance;
	uint32_t padded_size;
	uint16_t crc;
	uint8_t body[];
} stored_ciphertext;

typedef struct STORED stored_tag
{
	uint8_t label_size;
	uint8_t tag[UE_TAG_BYTES];
	uint8_t label[]; /* and then a CRC of all three */
} stored_tag;

#define STORED_TAG_SIZE(label_size) (sizeof(stored_tag) + (label_size) + sizeof(uint16_t))

_Static_assert(sizeof(stored_ciphertext) + STORED_TAG_SIZE(UE_MAX_LABEL_BYTES) ==
				   UE_TAGGED_HEAD_BYTES,
			   "the longest tag ends the head");
_Static_assert(sizeof(stored_secret_key) == 81, "a secret key is 108 base64 digits, unpadded");
_Static_assert(sizeof(stored_token) == UE_HEAD_BYTES, "a token has the longest header");
_Static_assert(sizeof(stored_ciphertext) == 48, "a ciphertext's header is 48 bytes");

/* It points into its binary form, which its set owns. */
struct ue_secret_key
{
	ue_key_name name;
	const uint8_t *seed;
	chain chain;
	ue_bytes binary;
};

static inline size_t
secret_key_size(size_t chain_length)
{
	return chain_length == 0
			   ? sizeof(stored_secret_key)
			   : sizeof(stored_searchable_key) + chain_length * LINK_BYTES + KEY_CHECK_BYTES;
}

#define PADDING_UNIT ((size_t) 16)
#define CONTEXT_BYTES ((size_t) 16)

static inline size_t
max_value_size(ue_mode mode)
{
	return mode == UE_MODE_FULL ? UE_MAX_FULL_BYTES : UE_MAX_ENVELOPE_BYTES;
}

/* A frame is the value's secret, the sealed padded value and its seal. */
static inline size_t
frame_size(size_t padded_size)
{
	return SEED_BYTES + padded_size + SEAL_BYTES;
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

/* From the start of a ciphertext without a tag.  Only the last block can be short. */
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
/* Without steps. */
size_t token_size(ue_token_type type, ue_suite from, ue_suite to);
/* Without a tag. */
size_t ciphertext_size(const ue_info *value);

/* How far the tag of a value that has been inspected pushes its blocks back. */
static inline size_t
tag_size(const ue_info *value)
{
	return value->size - ciphertext_size(value);
}

bool token_moves_tags(const stored_token *header);
/* NULL unless the token, which is whole, moves tags. */
const stored_steps *token_steps(const stored_token *token, const ue_info *info);

uint16_t crc16(const uint8_t *bytes, size_t size);

#endif
