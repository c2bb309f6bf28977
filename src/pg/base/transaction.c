#include "transaction.h"

#include "access/xact.h"
#include "common/string.h"
#include "miscadmin.h"
#include "storage/proc.h"
#include "utils/fmgrprotos.h"
#include "utils/guc.h"
#include "utils/memutils.h"
#include "utils/snapmgr.h"

#define BRIEF_WAIT_MS 100

/* Whether it would stop the work on any other table too. */
static bool
error_is_final(const ErrorData *error)
{
	return error_is_cancel(error) || error->sqlerrcode == ERRCODE_READ_ONLY_SQL_TRANSACTION ||
		   ERRCODE_TO_CATEGORY(error->sqlerrcode) == ERRCODE_INSUFFICIENT_RESOURCES;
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
	const char *summary =
		error->detail != NULL ? psprintf("%s. %s", error->message, error->detail) : error->message;

	return psprintf("%s%s", summary, pg_str_endswith(summary, ".") ? "" : ".");
}

void
procedure_begin(FunctionCallInfo fcinfo, const char *name)
{
	if (fcinfo->context == NULL || !IsA(fcinfo->context, CallContext) ||
		((CallContext *) fcinfo->context)->atomic || IsSubTransaction())
		ereport(ERROR, errcode(ERRCODE_ACTIVE_SQL_TRANSACTION),
				errmsg("%s cannot run inside a transaction block", name),
				errdetail("It commits as it goes."),
				errhint("Send the CALL on its own, with autocommit on."), errhidesecrets());
	PreventCommandIfReadOnly(name);
	SPI_connect_ext(SPI_OPT_NONATOMIC);
}

static void
set_local(const char *setting, const char *value)
{
	(void) set_config_option(setting, value, PGC_USERSET, PGC_S_SESSION, GUC_ACTION_LOCAL, true, 0,
							 false);
}

void
transaction_wait_at_most(int milliseconds)
{
	set_local("lock_timeout", psprintf("%d", milliseconds));
}

/* Giving up well before anyone checks for a deadlock leaves the application the winner. */
void
transaction_wait_briefly(void)
{
	transaction_wait_at_most(Max(1, Min(BRIEF_WAIT_MS, DeadlockTimeout / 4)));
}

static ErrorData *
run_in_transaction(work_function work, void *argument)
{
	MemoryContext procedure = CurrentMemoryContext;

	/* The caller's transaction has a snapshot, and with it an isolation level. */
	if (FirstSnapshotSet)
		SPI_commit();
	MemoryContextSwitchTo(CurTransactionContext);
	set_local("transaction_isolation", "read committed");
	transaction_wait_briefly();
	PushActiveSnapshot(GetTransactionSnapshot());

	ErrorData *error = subxact_run(work, argument);

	PopActiveSnapshot();
	MemoryContextSwitchTo(procedure);
	SPI_commit();
	return error;
}

const ErrorData *
transaction_try(work_function work, void *argument)
{
	ErrorData *error = run_in_transaction(work, argument);

	if (error != NULL && error_is_final(error))
		ReThrowError(error);
	return error;
}

void
transaction_run(work_function work, void *argument)
{
	ErrorData *error = run_in_transaction(work, argument);

	if (error != NULL)
		ReThrowError(error);
}

void
pause_for(double seconds)
{
	(void) DirectFunctionCall1(pg_sleep, Float8GetDatum(seconds));
}

bool
advisory_try_lock(uint64 key)
{
	return DatumGetBool(DirectFunctionCall1(pg_try_advisory_lock_int8, UInt64GetDatum(key)));
}

void
advisory_unlock(uint64 key)
{
	(void) DirectFunctionCall1(pg_advisory_unlock_int8, UInt64GetDatum(key));
}
