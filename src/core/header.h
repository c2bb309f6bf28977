/* Reading and writing the headers of the four kinds of object. */
#ifndef UE_HEADER_H
#define UE_HEADER_H

#include "format.h"

stored_name name_to_stored(const ue_key_name *name);
stored_prefix make_prefix(ue_kind kind, const ue_key_name *name);
void write_ciphertext_header(uint8_t *out, const ue_info *value);

ue_result fail_wrong_kind(ue_kind found, ue_kind wanted);
/* Fails unless a token may lead from one key to the other. */
ue_result check_token_direction(ue_token_type type, const ue_key_name *from, const ue_key_name *to);
/* ue_inspect(), and that the object has the size that its header gives. */
ue_result inspect_whole(ue_info *info, ue_kind kind, ue_bytes object);

#endif
