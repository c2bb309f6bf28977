/* One secret key's binary form, and its checksum. */
#ifndef UE_SECRET_KEY_H
#define UE_SECRET_KEY_H

#include "header.h"

ue_result secret_key_finish(uint8_t *key, size_t size);
/* Reads the first key of binary. */
ue_result secret_key_read(ue_secret_key *key, ue_bytes binary);

#endif
