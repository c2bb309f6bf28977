/* Labels, and the term that a label makes of a value. */
#ifndef UE_TERM_H
#define UE_TERM_H

#include "base.h"

typedef struct term
{
	ue_bytes bytes;
	ue_buffer folded; /* the caller frees it, even on failure */
	/* Why it failed: a later Unicode may have assigned one of the value's code points. */
	bool is_too_new;
} term;

bool label_is_valid(ue_bytes label);
/* Folding is not constant-time.  Without it, the term is the value itself. */
ue_result term_of(term *t, ue_bytes label, ue_bytes value);

#endif
