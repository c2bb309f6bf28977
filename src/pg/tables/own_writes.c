/*
 * A trigger may write to other tables while a rotation fires it.  Their audit triggers must not
 * stand aside for that, so ue_rotating() counts how deeply writing statements are nested.
 */
#include "own_writes.h"

#include "access/xact.h"
#include "parser/parsetree.h"

#include "base/execute.h"
#include "base/running.h"

static bool rotating;
/* The statement that the rotation's UPDATE runs in. */
static const running_statement *caller;
/* The table whose owner has declared this transaction's updates of it to be the ue command's. */
static Oid declared_table;
static FullTransactionId declared_in;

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

static bool
is_in_when_clause(const List *written_tables, Node *call)
{
	foreach_ptr (const ResultRelInfo, table, written_tables)
	{
		for (int t = 0; table->ri_TrigDesc != NULL && t < table->ri_TrigDesc->numtriggers; t++)
			if (table->ri_TrigWhenExprs[t] != NULL &&
				expression_contains((Node *) table->ri_TrigWhenExprs[t]->expr, call))
				return true;
	}
	return false;
}

/* Whether the write makes the call itself, and not for a trigger that it fires. */
static bool
is_made_by(const running_statement *write, const FmgrInfo *call)
{
	const EState *state = write->query != NULL ? write->query->estate : NULL;

	return state != NULL && call->fn_mcxt == state->es_query_cxt &&
		   !is_in_when_clause(state->es_opened_result_relations, call->fn_expr) &&
		   !is_in_when_clause(state->es_tuple_routing_result_relations, call->fn_expr) &&
		   !is_in_when_clause(state->es_trig_target_relations, call->fn_expr);
}

PG_FUNCTION_INFO_V1(uepg_own_writes);

/* An owner could as well disable the table's triggers. */
Datum
uepg_own_writes(PG_FUNCTION_ARGS)
{
	if (!caller_owns(PG_GETARG_OID(0)))
		aclcheck_error(ACLCHECK_NOT_OWNER, OBJECT_TABLE, relation_name(PG_GETARG_OID(0)));
	declared_in = GetTopFullTransactionId();
	declared_table = PG_GETARG_OID(0);
	PG_RETURN_VOID();
}

/* Whether the client's statement updates that table and no other. */
static bool
declared_write_is_running(void)
{
	const running_statement *s = running_innermost();

	if (s == NULL || !OidIsValid(declared_table) ||
		!FullTransactionIdEquals(declared_in, GetTopFullTransactionIdIfAny()))
		return false;
	while (s->outer != NULL)
		s = s->outer;

	const PlannedStmt *plan = s->query != NULL ? s->query->plannedstmt : NULL;

	return plan != NULL && plan->commandType == CMD_UPDATE &&
		   list_length(plan->resultRelations) == 1 &&
		   rt_fetch(linitial_int(plan->resultRelations), plan->rtable)->relid == declared_table;
}

PG_FUNCTION_INFO_V1(uepg_rotating);

Datum
uepg_rotating(PG_FUNCTION_ARGS)
{
	const running_statement *innermost_write = NULL;
	int writes = 0;

	if (!rotating && !declared_write_is_running())
		PG_RETURN_BOOL(false);
	for (const running_statement *s = running_innermost(); s != (rotating ? caller : NULL);
		 s = s->outer)
		if (may_write(s) && writes++ == 0)
			innermost_write = s;
	/* The second case is a trigger's own INSERT ... WHERE NOT ue_rotating(). */
	PG_RETURN_BOOL(writes == 1 || (writes == 2 && is_made_by(innermost_write, fcinfo->flinfo)));
}
