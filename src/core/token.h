/* A token, expanded for use.  Both types expand to the same shape, and share one update. */
#ifndef UE_TOKEN_H
#define UE_TOKEN_H

#include "keys.h"

struct ue_token
{
	ue_info info;
	uint8_t digest[DIGEST_BYTES];
	ue_public_key new_key;
	/* Row j.n_old + i encrypts -(digit j's weight).S_old[i] under the new key. */
	matrix switching;
	bool refuses_tags;
	chain steps; /* it owns the links */
	borrowers borrowers;
};

#endif
