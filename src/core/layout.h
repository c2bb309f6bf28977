/* What an object's header says, and where its parts lie. */
#ifndef UE_LAYOUT_H
#define UE_LAYOUT_H

#include "format.h"

/* What a token does with a tagged value. */
typedef enum tag_fate
{
	TAG_IS_KEPT,
	TAG_IS_MOVED,
	TAG_IS_REFUSED
} tag_fate;

typedef struct layout
{
	ue_info info;
	/* A secret key: */
	size_t chain_length;
	/* A public key or a token.  A part that it lacks is empty, and its secrets come last. */
	size_t rows_at;
	size_t mac_keys_at;
	/* A token: */
	tag_fate tags;
	size_t steps_at;
	/* A value.  The blocks carry the first part of its frame, and the tail has the rest. */
	size_t tag_size; /* with the label; 0 for none */
	size_t payload_size;
	size_t blocks_at;
	size_t tail_at;
	size_t tail_size;
	size_t mac_at;
} layout;

/* The earliest format that has keys of the suite. */
unsigned first_version_of(ue_suite suite);

/* Each takes the facts of its kind, and works out the rest, with the size and the version. */
layout secret_key_layout(const ue_key_name *name, size_t chain_length);
layout public_key_layout(const ue_key_name *name);
layout writer_key_layout(const ue_key_name *name);
layout token_layout(ue_token_type type, const ue_key_name *from, const ue_key_name *to,
					tag_fate tags);
/* Of value, only the key, the mode, the padded size and the variance count. */
layout value_layout(const ue_info *value, size_t tag_size);

/* NULL unless the token, which is whole, moves tags. */
static inline const stored_steps *
token_steps(const void *token, const layout *l)
{
	return l->tags == TAG_IS_MOVED ? (const void *) ((const uint8_t *) token + l->steps_at) : NULL;
}

#endif
