#include "running.h"

#include "executor/executor.h"
#include "nodes/nodeFuncs.h"
#include "tcop/utility.h"

static const running_statement *innermost;

static ExecutorRun_hook_type next_run;
static ExecutorFinish_hook_type next_finish;
static ProcessUtility_hook_type next_utility;

#define WHILE_RUNNING(query, call)                                                                 \
	do                                                                                             \
	{                                                                                              \
		const running_statement entered = {innermost, (query)};                                    \
		innermost = &entered;                                                                      \
		PG_TRY();                                                                                  \
		{                                                                                          \
			call;                                                                                  \
		}                                                                                          \
		PG_FINALLY();                                                                              \
		{                                                                                          \
			innermost = entered.outer;                                                             \
		}                                                                                          \
		PG_END_TRY();                                                                              \
	} while (0)

static void
run(QueryDesc *query, ScanDirection direction, uint64 count EXECUTE_ONCE_PARAMETER)
{
	WHILE_RUNNING(query, next_run(query, direction, count EXECUTE_ONCE_ARGUMENT));
}

/* AFTER triggers fire here. */
static void
finish(QueryDesc *query)
{
	WHILE_RUNNING(query, next_finish(query));
}

static void
utility(PlannedStmt *statement, const char *text, bool read_only_tree,
		ProcessUtilityContext context, ParamListInfo parameters, QueryEnvironment *environment,
		DestReceiver *receiver, QueryCompletion *completion)
{
	WHILE_RUNNING(NULL, next_utility(statement, text, read_only_tree, context, parameters,
									 environment, receiver, completion));
}

void
running_init(void)
{
	next_run = ExecutorRun_hook != NULL ? ExecutorRun_hook : standard_ExecutorRun;
	next_finish = ExecutorFinish_hook != NULL ? ExecutorFinish_hook : standard_ExecutorFinish;
	next_utility = ProcessUtility_hook != NULL ? ProcessUtility_hook : standard_ProcessUtility;
	ExecutorRun_hook = run;
	ExecutorFinish_hook = finish;
	ProcessUtility_hook = utility;
}

const running_statement *
running_innermost(void)
{
	return innermost;
}

bool
expression_contains(Node *expression, void *node)
{
	return expression != NULL &&
		   (expression == node ||
			expression_tree_walker(expression, WALKER(expression_contains), node));
}
