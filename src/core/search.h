/* The right tag for a value. */
#ifndef UE_SEARCH_H
#define UE_SEARCH_H

#include "frame.h"

/* Fails unless the set has the key, and that has a chain. */
ue_result find_searchable(const ue_secret_key **key, const ue_keyset *keys,
						  const ue_key_name *name);
ue_result make_tag(ue_tag_info *tag, const ue_secret_key *key, ue_bytes label, ue_bytes value);
ue_result judge_tag(ue_tag_verdict *verdict, const ue_tag_info *tag, const ue_secret_key *key,
					ue_bytes value);
/* As encrypt_frame(), with the tag unless its label is empty. */
ue_result encrypt_frame_with_tag(ue_buffer *ciphertext, ue_encryptor *encryptor, frame *f,
								 const ue_tag_info *tag);

#endif
