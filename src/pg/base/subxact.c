#include "subxact.h"

#include "access/xact.h"
#include "utils/memutils.h"
#include "utils/resowner.h"

bool subxact_reaches_other_servers;

static ErrorData *
take_error(void)
{
	static MemoryContext last_error;

	if (last_error == NULL)
		last_error = AllocSetContextCreate(TopMemoryContext, "ue last error", ALLOCSET_SMALL_SIZES);
	MemoryContextReset(last_error);
	MemoryContextSwitchTo(last_error);

	ErrorData *error = CopyErrorData();

	FlushErrorState();
	error->hide_stmt = true;
	return error;
}

static ErrorData *
run(work_function work, void *argument, void (*end)(void))
{
	MemoryContext memory = CurrentMemoryContext;
	ResourceOwner resources = CurrentResourceOwner;
	ErrorData *volatile error = NULL;

	BeginInternalSubTransaction(NULL);
	PG_TRY();
	{
		MemoryContextSwitchTo(memory);
		work(argument);
		end();
	}
	PG_CATCH();
	{
		error = take_error();
		RollbackAndReleaseCurrentSubTransaction();
	}
	PG_END_TRY();
	MemoryContextSwitchTo(memory);
	CurrentResourceOwner = resources;
	return error;
}

ErrorData *
subxact_run(work_function work, void *argument)
{
	return run(work, argument, ReleaseCurrentSubTransaction);
}

ErrorData *
subxact_read(work_function work, void *argument)
{
	return run(work, argument, RollbackAndReleaseCurrentSubTransaction);
}

/* A foreign server's cancel arrives with the same code. */
bool
error_is_cancel(const ErrorData *error)
{
	return error->sqlerrcode == ERRCODE_QUERY_CANCELED && error->funcname != NULL &&
		   strcmp(error->funcname, "ProcessInterrupts") == 0;
}
