#include "kept_value.h"

#include "access/sysattr.h"
#include "executor/executor.h"
#include "utils/datum.h"
#include "utils/rel.h"

#include "base/running.h"

static bool
has_check(const ResultRelInfo *table, const Node *call)
{
	const TupleConstr *constraints = RelationGetDescr(table->ri_RelationDesc)->constr;

	for (int i = 0; CHECK_STATES(table) != NULL && i < constraints->num_check; i++)
		if (CHECK_STATES(table)[i] != NULL && (Node *) CHECK_STATES(table)[i]->expr == call)
			return true;
	return false;
}

/* A value that is assigned may come from a version of the row that has been replaced since. */
static bool
may_assign(ResultRelInfo *table, AttrNumber column, EState *state)
{
	return bms_is_member(column - FirstLowInvalidHeapAttributeNumber,
						 ExecGetUpdatedCols(table, state)) ||
		   TupleDescAttr(RelationGetDescr(table->ri_RelationDesc), column - 1)->attgenerated != 0 ||
		   (table->ri_TrigDesc != NULL && table->ri_TrigDesc->trig_update_before_row);
}

static AttrNumber
checked_column(const Node *call)
{
	const Var *column =
		call != NULL && IsA(call, FuncExpr) ? linitial(((FuncExpr *) call)->args) : NULL;

	return column != NULL && IsA(column, Var) ? column->varattno : InvalidAttrNumber;
}

static ResultRelInfo *
table_that_keeps(const Node *call)
{
	const QueryDesc *query = running_innermost() != NULL ? running_innermost()->query : NULL;

	if (query == NULL || query->operation != CMD_UPDATE || query->plannedstmt->hasModifyingCTE ||
		checked_column(call) <= 0)
		return NULL;
	foreach_ptr (ResultRelInfo, table, query->estate->es_opened_result_relations)
		if (has_check(table, call))
			return may_assign(table, checked_column(call), query->estate) ? NULL : table;
	return NULL;
}

bool
value_is_kept(FunctionCallInfo fcinfo)
{
	static ResultRelInfo no_table;
	FmgrInfo *call = fcinfo->flinfo;

	if (call->fn_extra == NULL)
		call->fn_extra = table_that_keeps(call->fn_expr);
	if (call->fn_extra == NULL)
		call->fn_extra = &no_table;

	TupleTableSlot *old_row = ((ResultRelInfo *) call->fn_extra)->ri_oldTupleSlot;
	bool is_null;

	if (old_row == NULL || TTS_EMPTY(old_row))
		return false;

	/* A row that moves in from another partition has no old version here. */
	AttrNumber number = checked_column(call->fn_expr);
	const FormData_pg_attribute *column = TupleDescAttr(old_row->tts_tupleDescriptor, number - 1);
	Datum old = slot_getattr(old_row, number, &is_null);

	return !is_null && datumIsEqual(old, PG_GETARG_DATUM(0), column->attbyval, column->attlen);
}
