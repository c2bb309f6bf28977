/* A token, expanded for use. */
#ifndef UE_TOKEN_H
#define UE_TOKEN_H

#include "keys.h"

struct ue_token
{
	ue_info info;
	uint8_t digest[DIGEST_BYTES];
	expanded matrices;
	tag_fate tags;
	chain steps; /* it owns the links */
	borrowers borrowers;
};

#endif
