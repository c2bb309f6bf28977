/* The byte layout of every format version, which docs/internals/format.md specifies. */
#ifndef UE_FORMAT_H
#define UE_FORMAT_H

#include "chain.h"
#include "family.h"

#define FORMAT_VERSION 1
/* Of searchable keys, tagged values, and tokens that do anything to a tag but keep it. */
#define SEARCH_VERSION 2
/* Of objects with a module suite or a MAC.  Its headers say what there is of search. */
#define LATEST_VERSION 3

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

static inline ue_kind
stored_kind(ue_kind kind)
{
	return kind == UE_KIND_WRITER_KEY ? UE_KIND_PUBLIC_KEY : kind;
}

#define KEY_CHECK_BYTES ((size_t) 16)

typedef struct STORED stored_secret_key
{
	stored_prefix prefix;
	uint8_t seed[SEED_BYTES];
	uint8_t check[KEY_CHECK_BYTES];
} stored_secret_key;

/* From version 2.  The check follows the chain. */
typedef struct STORED stored_searchable_key
{
	stored_prefix prefix;
	uint8_t seed[SEED_BYTES];
	uint16_t n_steps; /* in version 3 the root counts too, so that there may be none */
	uint8_t links[];
} stored_searchable_key;

#define MAC_KEY_BYTES SEED_BYTES
#define MAC_BYTES ((size_t) 16)

/* The body is the seed of A, and then the rows. */
typedef struct STORED stored_public_key
{
	stored_prefix prefix;
	uint8_t digest[DIGEST_BYTES];
	uint8_t body[];
} stored_public_key;

/* The public key of an authenticated key.  In a writer's key, the MAC key follows the body. */
typedef struct STORED stored_key_with_mac
{
	stored_prefix prefix;
	uint8_t digest[DIGEST_BYTES];
	uint8_t is_writer_key;
	uint8_t mac_hash[SEED_BYTES];
	uint8_t body[];
} stored_key_with_mac;

/*
 * The body is the new public key, the seed of a if the token is compact, the rows, and the MAC key
 * of each of the two keys that has one.
 */
typedef struct STORED stored_token
{
	stored_prefix prefix;
	stored_name old_key;
	uint8_t type;
	uint8_t digest[DIGEST_BYTES];
	uint8_t body[];
} stored_token;

/* The end of a token that moves tags.  Its size is fixed, since the head has no room for a count.
 */
typedef struct STORED stored_steps
{
	uint16_t count;
	uint8_t links[UE_MAX_TAG_STEPS * LINK_BYTES]; /* zeros after the last */
} stored_steps;

/* In the mode of a value of version 3. */
#define MODE_HAS_TAG 2U

/* The body is any tag, the blocks, the sealed frame of an envelope, and any MAC. */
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
	bool is_staged;
};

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

uint16_t crc16(const uint8_t *bytes, size_t size);

#endif
