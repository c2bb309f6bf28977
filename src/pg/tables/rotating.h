/* What ue_rotating() answers. */
#ifndef UEPG_ROTATING_H
#define UEPG_ROTATING_H

#include "base/compat.h"

/* While this is on, the outermost statement that writes is a rotation's own. */
void rotating_set(bool on);
/* Whether that statement is running, and no trigger's statement within it. */
bool rotation_is_innermost(void);

#endif
