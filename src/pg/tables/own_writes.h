/* What ue_rotating() answers. */
#ifndef UEPG_OWN_WRITES_H
#define UEPG_OWN_WRITES_H

#include "base/compat.h"

/* While this is on, the outermost statement that writes is a rotation's own. */
void own_writes_mark(bool on);
/* Whether that statement is running, and no trigger's statement within it. */
bool own_write_is_innermost(void);

#endif
