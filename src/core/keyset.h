#ifndef UE_KEYSET_H
#define UE_KEYSET_H

#include "base.h"

/* Where ue_keyset_at() has the key, or the set's count if it has no such key. */
size_t keyset_index(const ue_keyset *keys, const ue_key_name *name);
ue_result keyset_check_one_keyring(const ue_keyset *keys);
/* Until a further ue_keyset_free(). */
void keyset_borrow(const ue_keyset *keys);

#endif
