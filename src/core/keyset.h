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
bool writer_may_use(const ue_writer *writer, const ue_key_name *key, bool is_staged);
ue_result fail_without_allowed_key(const ue_writer *writer);
/* The newest key that the writer may use; of all keys, if the writer is NULL. */
ue_result keyset_newest_for(const ue_secret_key **key, const ue_keyset *keys,
							const ue_writer *writer);
/* Two copies of a key file can fail this, if only one of them turned the MAC on. */
ue_result check_mac_is_kept(const ue_key_name *earlier, const ue_key_name *key);
/* Until a further ue_keyset_free(). */
void keyset_borrow(const ue_keyset *keys);

#endif
