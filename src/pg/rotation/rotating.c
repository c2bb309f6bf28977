/*
 * A trigger may write to other tables while a rotation fires it.  Their audit triggers must not
 * stand aside for that, so the hooks count how deeply writing statements are nested.
 */
#include "rotating.h"

#include "executor/executor.h"
#include "tcop/utility.h"

static bool rotating;
static int nested_writes;

static ExecutorRun_hook_type next_run;
static ExecutorFinish_hook_type next_finish;
static ProcessUtility_hook_type next_utility;

#define COUNTING_WRITE(writes, call)                                                               \
	do                                                                                             \
	{                                                                                              \
		if (!rotating || !(writes))                                                                \
		{                                                                                          \
			call;                                                                                  \
			break;                                                                                 \
		}                                                                                          \
		nested_writes++;                                                                           \
		PG_TRY();                                                                                  \
		{                                                                                          \
			call;                                                                                  \
		}                                                                                          \
		PG_FINALLY();                                                                              \
		{                                                                                          \
			nested_writes--;                                                                       \
		}                                                                                          \
		PG_END_TRY();                                                                              \
	} while (0)

static bool
query_writes(const QueryDesc *query)
{
	return query->operation != CMD_SELECT || query->plannedstmt->hasModifyingCTE;
}

static void
run(QueryDesc *query, ScanDirection direction, uint64 count, bool once)
{
	COUNTING_WRITE(query_writes(query), next_run(query, direction, count, once));
}

/* AFTER triggers fire here. */
static void
finish(QueryDesc *query)
{
	COUNTING_WRITE(query_writes(query), next_finish(query));
}

static void
utility(PlannedStmt *statement, const char *text, bool read_only_tree,
		ProcessUtilityContext context, ParamListInfo parameters, QueryEnvironment *environment,
		DestReceiver *receiver, QueryCompletion *completion)
{
	COUNTING_WRITE(true, next_utility(statement, text, read_only_tree, context, parameters,
									  environment, receiver, completion));
}

void
rotating_init(void)
{
	next_run = ExecutorRun_hook != NULL ? ExecutorRun_hook : standard_ExecutorRun;
	next_finish = ExecutorFinish_hook != NULL ? ExecutorFinish_hook : standard_ExecutorFinish;
	next_utility = ProcessUtility_hook != NULL ? ProcessUtility_hook : standard_ProcessUtility;
	ExecutorRun_hook = run;
	ExecutorFinish_hook = finish;
	ProcessUtility_hook = utility;
}

void
rotating_set(bool on)
{
	rotating = on;
}

PG_FUNCTION_INFO_V1(uepg_rotating);

Datum
uepg_rotating(PG_FUNCTION_ARGS)
{
	PG_RETURN_BOOL(rotating && nested_writes == 1);
}
