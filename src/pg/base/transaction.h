/* A procedure's work, as short transactions that may fail one by one. */
#ifndef UEPG_TRANSACTION_H
#define UEPG_TRANSACTION_H

#include "errors.h"
#include "subxact.h"

#include "executor/spi.h"

/* Refuses a caller's transaction block.  Afterwards, the current memory survives commits.
 * SPI_finish() must follow. */
void procedure_begin(FunctionCallInfo fcinfo, const char *name);

/*
 * Runs the work in a READ COMMITTED transaction, with a short lock timeout and its own memory.
 * Returns NULL, or the error after rolling back, valid until the next failure.  What no other table
 * would escape, such as a cancel or a full disk, is thrown on.
 */
const ErrorData *transaction_try(work_function work, void *argument);
/* Throws any error. */
void transaction_run(work_function work, void *argument);
/* These set how long the rest of the transaction waits for a lock. */
void transaction_wait_at_most(int milliseconds);
void transaction_wait_briefly(void);

/* Whether another transaction was in the way, so that trying again may help. */
bool error_is_transient(const ErrorData *error);
/* Its message and detail, as sentences that can follow a colon. */
const char *error_summary(const ErrorData *error);

/* With no transaction's locks held. */
void pause_for(double seconds);

/* A session's advisory lock; it does not wait. */
bool advisory_try_lock(uint64 key);
void advisory_unlock(uint64 key);

#endif
