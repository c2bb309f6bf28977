/* The label and tag that a tagged value has between its header and its blocks. */
#ifndef UE_TAG_H
#define UE_TAG_H

#include "header.h"

static inline ue_bytes
label_of(const ue_tag_info *tag)
{
	return (ue_bytes){tag->label, strlen(tag->label)};
}

/* From a value whose header has been inspected, and says that it has a tag. */
ue_result tag_read(ue_tag_info *tag, ue_bytes head);
/* After the header that ciphertext starts with. */
void tag_write(uint8_t *ciphertext, const ue_tag_info *tag);
/* A copy of the value with this tag in place of its own, or with none if that is NULL. */
ue_result copy_with_tag(ue_buffer *copy, ue_bytes ciphertext, const ue_tag_info *tag);

#endif
