#include "transaction.h"

#include "access/xact.h"
#include "executor/spi.h"
#include "miscadmin.h"
#include "storage/latch.h"
#include "storage/lock.h"
#include "storage/proc.h"
#include "utils/guc.h"
#include "utils/memutils.h"
#include "utils/snapmgr.h"
#include "utils/timestamp.h"
#include "utils/wait_event.h"

#include "base/subxact.h"

#define BRIEF_WAIT_MS 100

/* No other table would fare better. */
static bool
error_is_final(int code)
{
	int category = ERRCODE_TO_CATEGORY(code);

	return code == ERRCODE_QUERY_CANCELED || code == ERRCODE_READ_ONLY_SQL_TRANSACTION ||
		   category == ERRCODE_INSUFFICIENT_RESOURCES || category == ERRCODE_SYSTEM_ERROR;
}

bool
error_is_transient(const ErrorData *error)
{
	return error->sqlerrcode == ERRCODE_LOCK_NOT_AVAILABLE ||
		   ERRCODE_TO_CATEGORY(error->sqlerrcode) == ERRCODE_TRANSACTION_ROLLBACK;
}

const char *
error_summary(const ErrorData *error)
{
	return error->detail != NULL ? psprintf("%s. %s", error->message, error->detail)
								 : psprintf("%s.", error->message);
}

static const ErrorData *
unless_final(ErrorData *error)
{
	if (error != NULL && error_is_final(error->sqlerrcode))
		ReThrowError(error);
	return error;
}

const ErrorData *
attempt(step_function work, void *argument)
{
	return unless_final(subxact_run(work, argument));
}

void
steps_begin(FunctionCallInfo fcinfo, const char *procedure)
{
	if (fcinfo->context == NULL || !IsA(fcinfo->context, CallContext) ||
		((CallContext *) fcinfo->context)->atomic || IsSubTransaction())
		ereport(ERROR, errcode(ERRCODE_ACTIVE_SQL_TRANSACTION),
				errmsg("%s cannot run inside a transaction block", procedure),
				errdetail("It commits as it goes."),
				errhint("Send the CALL on its own, with autocommit on."), errhidesecrets());
	PreventCommandIfReadOnly(procedure);
	SPI_connect_ext(SPI_OPT_NONATOMIC);
}

void
steps_end(void)
{
	SPI_finish();
}

static void
set_for_step(const char *setting, const char *value)
{
	(void) set_config_option(setting, value, PGC_USERSET, PGC_S_SESSION, GUC_ACTION_LOCAL, true, 0,
							 false);
}

void
step_wait_at_most(int milliseconds)
{
	set_for_step("lock_timeout", psprintf("%d", milliseconds));
}

/* Giving up well before anyone checks for a deadlock leaves the application the winner. */
void
step_wait_briefly(void)
{
	step_wait_at_most(Max(1, Min(BRIEF_WAIT_MS, DeadlockTimeout / 4)));
}

static ErrorData *
run_in_transaction(step_function work, void *argument)
{
	MemoryContext procedure = CurrentMemoryContext;

	/* The caller's transaction has a snapshot, and with it an isolation level. */
	if (FirstSnapshotSet)
		SPI_commit();
	MemoryContextSwitchTo(CurTransactionContext);
	set_for_step("transaction_isolation", "read committed");
	step_wait_briefly();
	PushActiveSnapshot(GetTransactionSnapshot());

	ErrorData *error = subxact_run(work, argument);

	PopActiveSnapshot();
	MemoryContextSwitchTo(procedure);
	SPI_commit();
	return error;
}

const ErrorData *
step_try(step_function work, void *argument)
{
	return unless_final(run_in_transaction(work, argument));
}

void
step_run(step_function work, void *argument)
{
	ErrorData *error = run_in_transaction(work, argument);

	if (error != NULL)
		ReThrowError(error);
}

void
pause_for(double seconds)
{
	TimestampTz until = GetCurrentTimestamp() + (int64) (seconds * USECS_PER_SEC);
	long left;

	while ((left = TimestampDifferenceMilliseconds(GetCurrentTimestamp(), until)) > 0)
	{
		(void) WaitLatch(MyLatch, WL_LATCH_SET | WL_TIMEOUT | WL_EXIT_ON_PM_DEATH, left,
						 PG_WAIT_EXTENSION);
		ResetLatch(MyLatch);
		CHECK_FOR_INTERRUPTS();
	}
}

/* As pg_advisory_lock(bigint) has it. */
static LOCKTAG
advisory_tag(uint64 key)
{
	LOCKTAG tag;

	SET_LOCKTAG_ADVISORY(tag, MyDatabaseId, (uint32) (key >> 32), (uint32) key, 1);
	return tag;
}

bool
advisory_try_lock(uint64 key)
{
	LOCKTAG tag = advisory_tag(key);

	return LockAcquire(&tag, ExclusiveLock, true, true) != LOCKACQUIRE_NOT_AVAIL;
}

void
advisory_unlock(uint64 key)
{
	LOCKTAG tag = advisory_tag(key);

	(void) LockRelease(&tag, ExclusiveLock, true);
}
