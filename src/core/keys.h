/* A public key, expanded for use. */
#ifndef UE_KEYS_H
#define UE_KEYS_H

#include "lwe/samples.h"
#include "sharing.h"

struct ue_public_key
{
	ue_key_name name;
	matrix a_b; /* n x (n + 512): A and B side by side, so that Zero is one product */
	borrowers borrowers;
};

/* From a key that has been validated.  Release a_b even if it fails. */
ue_result public_key_expand(ue_public_key *key, const ue_key_name *name,
							const stored_public_key *stored);

#endif
