/* A token, expanded for use. */
#ifndef UE_TOKEN_H
#define UE_TOKEN_H

#include "keys.h"

struct ue_token
{
	ue_info info;
	uint8_t digest[DIGEST_BYTES];
	expanded matrices;
	uint8_t old_mac_key[MAC_KEY_BYTES];
	uint8_t new_mac_key[MAC_KEY_BYTES];
	tag_fate tags;
	chain steps; /* it owns the links */
	borrowers borrowers;
};

#endif
