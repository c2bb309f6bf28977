/* A procedure's work, as short transactions that may fail one by one. */
#ifndef UEPG_STEP_H
#define UEPG_STEP_H

#include "base/errors.h"

typedef void (*step_function)(void *argument);

/*
 * Runs the work in a subtransaction.  Returns NULL, or the error after rolling back, valid until
 * the next failure.  A cancel, a full disk and the like are thrown on.
 */
const ErrorData *attempt(step_function work, void *argument);

/* Refuses a caller's transaction block.  Afterwards, the current memory survives commits. */
void steps_begin(FunctionCallInfo fcinfo, const char *procedure);
void steps_end(void);
/* Like attempt(), in a READ COMMITTED transaction with a short lock timeout and its own memory. */
const ErrorData *step_try(step_function work, void *argument);
/* Throws any error. */
void step_run(step_function work, void *argument);
/* Sets how long the rest of this step waits for a lock. */
void step_wait_at_most(int milliseconds);
void step_wait_briefly(void);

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
