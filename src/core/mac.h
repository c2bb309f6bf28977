/* An authenticated key's MAC key, and the MAC that ends each value under that key. */
#ifndef UE_MAC_H
#define UE_MAC_H

#include "header.h"

ue_result derive_mac_key(uint8_t mac_key[MAC_KEY_BYTES], const ue_secret_key *key);
/* What the public key carries in place of the MAC key. */
ue_result hash_mac_key(uint8_t hash[SEED_BYTES], ue_suite suite, const uint8_t *mac_key);

/* Each takes a whole value with its layout, and does nothing if the value's key has no MAC. */
ue_result mac_write(uint8_t *value, const layout *l, authenticator *mac);
ue_result mac_check(const uint8_t *value, const layout *l, authenticator *mac);

#endif
