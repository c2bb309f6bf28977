/*
 * A call site's results, so that megabytes are not computed again for every row: the last one, and
 * those that the statement keeps coming back to.
 */
#ifndef UEPG_MEMO_H
#define UEPG_MEMO_H

#include "datum.h"

/* The key stands for the arguments.  It is copied, so it must hold no secret. */
bool memo_find(Datum *result, FunctionCallInfo fcinfo, ue_bytes key);
/* Returns the kept copy of the result, which is of a variable-length type. */
Datum memo_keep(FunctionCallInfo fcinfo, ue_bytes key, Datum result);

#endif
