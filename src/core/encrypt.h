#ifndef UE_ENCRYPT_H
#define UE_ENCRYPT_H

#include "frame.h"

/* Seals an open frame and encrypts it. */
ue_result encrypt_frame(ue_buffer *ciphertext, ue_encryptor *encryptor, frame *f);

#endif
