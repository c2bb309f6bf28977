/*
 * A call site's results, so that megabytes are not computed again for every row: the last one, and
 * those that the statement keeps coming back to.  An entry may hold MAC keys, so it is wiped when
 * it goes.
 */
#ifndef UEPG_MEMO_H
#define UEPG_MEMO_H

#include "datum.h"

/* The key stands for the arguments.  It is copied, so it must hold no secret key. */
bool memo_find(Datum *result, FunctionCallInfo fcinfo, ue_bytes key);
/* Destroys the result, which is of a variable-length type, and returns the kept copy. */
Datum memo_keep(FunctionCallInfo fcinfo, ue_bytes key, Datum result);

#endif
