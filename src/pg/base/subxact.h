/* Work that may fail without failing the transaction. */
#ifndef UEPG_SUBXACT_H
#define UEPG_SUBXACT_H

#include "compat.h"

typedef void (*work_function)(void *argument);

/* Returns NULL, or the error after rolling back.  That is valid until the next failure. */
ErrorData *subxact_run(work_function work, void *argument);
/* The same for work that writes nothing.  It always rolls back, to let go of its locks. */
ErrorData *subxact_read(work_function work, void *argument);
/* Whether this very statement was cancelled, or timed out. */
bool error_is_cancel(const ErrorData *error);

/* Then one must not start in the midst of a statement, when their connections may be busy. */
extern bool subxact_reaches_other_servers;

#endif
