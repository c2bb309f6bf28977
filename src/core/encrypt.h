#ifndef UE_ENCRYPT_H
#define UE_ENCRYPT_H

#include "frame.h"

const ue_key_name *encryptor_key(const ue_encryptor *encryptor);
/* Whether ue_encryptor_vouch() has been called. */
bool encryptor_vouches(const ue_encryptor *encryptor);
/* Seals an open frame and encrypts it. */
ue_result encrypt_frame(ue_buffer *ciphertext, ue_encryptor *encryptor, frame *f);

#endif
