#ifndef UE_KEYSET_H
#define UE_KEYSET_H

#include "base.h"

typedef struct key_id_text
{
	char digits[2 * UE_KEY_ID_BYTES];
} key_id_text;

/* Where ue_keyset_at() has the key, or the set's count if it has no such key. */
size_t keyset_index(const ue_keyset *keys, const ue_key_name *name);
ue_result keyset_check_one_keyring(const ue_keyset *keys);
/* It sorts the ids.  One that no key has is passed over. */
void keyset_stage(ue_keyset *keys, key_id_text *ids, size_t count);
/* Until a further ue_keyset_free(). */
void keyset_borrow(const ue_keyset *keys);

#endif
