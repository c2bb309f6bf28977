/*
 * A trigger may write to other tables while a rotation fires it.  Their audit triggers must not
 * stand aside for that, so ue_rotating() counts how deeply writing statements are nested.
 */
#include "own_writes.h"

#include "utils/memutils.h"

#include "base/running.h"

static bool rotating;
/* The statement that the rotation's UPDATE runs in. */
static const running_statement *caller;

void
own_writes_mark(bool on)
{
	rotating = on;
	caller = running_innermost();
}

bool
own_write_is_innermost(void)
{
	return rotating && running_innermost() != caller && running_innermost()->outer == caller;
}

static bool
may_write(const running_statement *statement)
{
	const QueryDesc *query = statement->query;

	return query == NULL || query->operation != CMD_SELECT || query->plannedstmt->hasModifyingCTE;
}

/*
 * The WHEN clause of a trigger that the write fires is not in its plan: the executor reads that
 * into its own memory.
 */
static bool
is_planned_in(const running_statement *write, const FmgrInfo *call)
{
	return write->query != NULL && call->fn_mcxt == write->query->estate->es_query_cxt &&
		   call->fn_expr != NULL && GetMemoryChunkContext(call->fn_expr) != call->fn_mcxt;
}

PG_FUNCTION_INFO_V1(uepg_rotating);

Datum
uepg_rotating(PG_FUNCTION_ARGS)
{
	const running_statement *innermost_write = NULL;
	int writes = 0;

	for (const running_statement *s = running_innermost(); rotating && s != caller; s = s->outer)
		if (may_write(s) && writes++ == 0)
			innermost_write = s;
	/* The second case is a trigger's own INSERT ... WHERE NOT ue_rotating(). */
	PG_RETURN_BOOL(writes == 1 || (writes == 2 && is_planned_in(innermost_write, fcinfo->flinfo)));
}
