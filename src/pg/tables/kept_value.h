/* PostgreSQL checks every constraint of an updated row, also on the columns that stay. */
#ifndef UEPG_KEPT_VALUE_H
#define UEPG_KEPT_VALUE_H

#include "base/compat.h"

/*
 * For a call that is a whole CHECK, with a column as its argument: whether an UPDATE only carries
 * that value over from the row that it replaces.  In doubt, false.  It uses fn_extra.
 */
bool value_is_kept(FunctionCallInfo fcinfo);

#endif
