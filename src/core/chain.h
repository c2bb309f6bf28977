/* Chains, and the tags that they give: t(0) from the root and the term, and t(i) from step i. */
#ifndef UE_CHAIN_H
#define UE_CHAIN_H

#include "symmetric.h"

#define LINK_BYTES SEED_BYTES

/* A key's root and steps, or some steps alone.  The links are secret, and their number is not. */
typedef struct chain
{
	const uint8_t *links;
	size_t length;
} chain;

/* Whether start is the whole's beginning, or all of it.  Only the verdict becomes known. */
bool chain_extends(chain whole, chain start);
/* The links of a whole that extends start, past that. */
chain chain_after(chain whole, chain start);

/* These leave the tag secret.  The term has been folded, if its label asks for that. */
ue_result chain_tag(uint8_t tag[UE_TAG_BYTES], chain whole, ue_bytes label, ue_bytes term);
ue_result chain_move_tag(uint8_t tag[UE_TAG_BYTES], chain steps);

#endif
