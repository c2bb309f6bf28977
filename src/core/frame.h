/*
 * The frame: secret | padded value | tag.  The secret seals the padded value, so that a value
 * comes back right or not at all.  The padded value is [context digest] | value | zeros | trailer.
 */
#ifndef UE_FRAME_H
#define UE_FRAME_H

#include "header.h"

typedef struct frame
{
	ue_buffer bytes; /* the caller frees them, even on failure */
	ue_mode mode;
	uint32_t padded_size;
} frame;

/* An open frame around the value. */
ue_result frame_build(frame *f, ue_bytes value, ue_bytes context, ue_mode mode);
/* Gives the frame a new secret, and seals it. */
ue_result frame_seal(frame *f);
ue_result frame_open(frame *f);
/* The value in an open frame, whatever its context. */
ue_result frame_content(ue_bytes *value, const frame *f);
/* The value in an open frame, if it has this context. */
ue_result frame_value(ue_bytes *value, const frame *f, ue_bytes context);

#endif
