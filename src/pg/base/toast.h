/* Fetching a value that nobody has asked for yet. */
#ifndef UEPG_TOAST_H
#define UEPG_TOAST_H

#include "compat.h"

/*
 * A copy of the value, from TOAST if need be.  NULL if it is compressed, or if its chunks do not
 * add up: PostgreSQL's own reader throws then, and a parallel worker cannot always catch that.
 */
struct varlena *toast_try_fetch(const struct varlena *stored, MemoryContext memory);

#endif
