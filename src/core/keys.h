/* The generators that a key's seed gives, and a public key that is expanded for use. */
#ifndef UE_KEYS_H
#define UE_KEYS_H

#include "header.h"
#include "sharing.h"

struct ue_public_key
{
	ue_key_name name;
	expanded matrix;
	bool can_encrypt;
	uint8_t mac_key[MAC_KEY_BYTES];
	borrowers borrowers;
};

ue_result open_secret_matrix(generator *secret, const ue_secret_key *key);
/* From a key that has been validated.  Close the generator even if it fails. */
ue_result open_key_samples(stored_samples *samples, const uint8_t *key, const ue_key_name *name);
void close_sources(sample_sources *sources);

#endif
