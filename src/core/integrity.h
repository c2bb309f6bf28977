/* Key ids and digests: writing them, and the one validator that checks them. */
#ifndef UE_INTEGRITY_H
#define UE_INTEGRITY_H

#include "header.h"

ue_result public_key_finish(stored_public_key *key, const layout *l);
ue_result token_finish(stored_token *token, size_t size);

#endif
