#ifndef UE_TEXT_H
#define UE_TEXT_H

#include "base.h"

/* By the prefix after any comments.  UE_KIND_ANY if there is none. */
ue_kind first_kind_in(ue_bytes text);

#endif
