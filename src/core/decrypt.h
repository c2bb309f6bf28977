#ifndef UE_DECRYPT_H
#define UE_DECRYPT_H

#include "frame.h"

const ue_keyset *decryptor_keys(const ue_decryptor *decryptor);
/* Gives the open frame.  The caller frees it, even on failure. */
ue_result decrypt_frame(frame *f, ue_decryptor *decryptor, ue_bytes ciphertext);

#endif
