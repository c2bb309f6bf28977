/* Reading and writing the headers of the four kinds of object. */
#ifndef UE_HEADER_H
#define UE_HEADER_H

#include "layout.h"

/* head may stop after UE_HEAD_BYTES. */
ue_result read_header(layout *l, ue_kind kind, ue_bytes head);
/* The same, and that the object has the size that its header gives. */
ue_result read_whole(layout *l, ue_kind kind, ue_bytes object);
/* All of the header but a digest. */
void write_header(void *object, const layout *l);

ue_result fail_wrong_kind(ue_kind found, ue_kind wanted);
/* Fails unless the keys are in the right order for a token. */
ue_result check_token_direction(ue_token_type type, const ue_key_name *from, const ue_key_name *to);
/* The same, and that their suites and MACs allow the token. */
ue_result check_token_exists(ue_token_type type, const ue_key_name *from, const ue_key_name *to);

#endif
