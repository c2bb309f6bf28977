/*
 * A trigger may write to other tables while a rotation fires it.  Their audit triggers must not
 * stand aside for that, so the hooks count how deeply writing statements are nested.
 */
#include "rotating.h"

#include "executor/executor.h"
#include "tcop/utility.h"
#include "utils/memutils.h"

typedef struct nesting
{
	int writes;
	/* The innermost writing statement's, unless that is a utility statement. */
	MemoryContext executor_memory;
} nesting;

static bool rotating;
static nesting current;

static ExecutorRun_hook_type next_run;
static ExecutorFinish_hook_type next_finish;
static ProcessUtility_hook_type next_utility;

#define COUNTING_WRITE(is_write, memory, call)                                                     \
	do                                                                                             \
	{                                                                                              \
		nesting outer = current;                                                                   \
		if (!rotating || !(is_write))                                                              \
		{                                                                                          \
			call;                                                                                  \
			break;                                                                                 \
		}                                                                                          \
		current = (nesting){outer.writes + 1, (memory)};                                           \
		PG_TRY();                                                                                  \
		{                                                                                          \
			call;                                                                                  \
		}                                                                                          \
		PG_FINALLY();                                                                              \
		{                                                                                          \
			current = outer;                                                                       \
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
	COUNTING_WRITE(query_writes(query), query->estate->es_query_cxt,
				   next_run(query, direction, count, once));
}

/* AFTER triggers fire here. */
static void
finish(QueryDesc *query)
{
	COUNTING_WRITE(query_writes(query), query->estate->es_query_cxt, next_finish(query));
}

static void
utility(PlannedStmt *statement, const char *text, bool read_only_tree,
		ProcessUtilityContext context, ParamListInfo parameters, QueryEnvironment *environment,
		DestReceiver *receiver, QueryCompletion *completion)
{
	COUNTING_WRITE(true, NULL,
				   next_utility(statement, text, read_only_tree, context, parameters, environment,
								receiver, completion));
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

/*
 * Whether the innermost write's own plan makes this call.  The WHEN clause of a trigger that the
 * write fires is not in its plan: the executor reads that into its own memory.
 */
static bool
is_planned_in_write(const FmgrInfo *call)
{
	return call->fn_mcxt == current.executor_memory && call->fn_expr != NULL &&
		   GetMemoryChunkContext(call->fn_expr) != current.executor_memory;
}

PG_FUNCTION_INFO_V1(uepg_rotating);

Datum
uepg_rotating(PG_FUNCTION_ARGS)
{
	/* The second case is a trigger's own INSERT ... WHERE NOT ue_rotating(). */
	PG_RETURN_BOOL(rotating && (current.writes == 1 ||
								(current.writes == 2 && is_planned_in_write(fcinfo->flinfo))));
}
