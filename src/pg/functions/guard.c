/*
 * A key that nobody saved is lost data.  These planner support functions refuse the statements that
 * make a key, depend on it and drop it.
 */
#include "base/errors.h"

#include "nodes/nodeFuncs.h"
#include "nodes/pathnodes.h"
#include "nodes/supportnodes.h"
#include "utils/lsyscache.h"

#include "base/extension.h"

static bool
makes_key(Node *node, void *schema)
{
	if (node == NULL)
		return false;
	if (IsA(node, FuncExpr) && get_func_namespace(((FuncExpr *) node)->funcid) == *(Oid *) schema)
	{
		const char *name = get_func_name(((FuncExpr *) node)->funcid);

		if (strcmp(name, "ue_keygen") == 0 || strcmp(name, "ue_next_key") == 0)
			return true;
	}
	if (!IsA(node, Query))
		return expression_tree_walker(node, WALKER(makes_key), schema);
	return query_tree_walker((Query *) node, WALKER(makes_key), schema, 0);
}

static bool
lists_key(List *targets, Oid key_type)
{
	ListCell *cell;

	foreach (cell, targets)
	{
		const TargetEntry *target = lfirst(cell);

		if (!target->resjunk && getBaseType(exprType((Node *) target->expr)) == key_type)
			return true;
	}
	return false;
}

/* An UPDATE that neither stores nor returns a key, and has no WITH query that could. */
static bool
overwrites_and_keeps_no_key(const Query *query, Oid schema)
{
	Oid key_type = extension_type(schema, "ue_secret_key");

	return (query->commandType == CMD_UPDATE || query->commandType == CMD_MERGE) &&
		   !query->hasModifyingCTE && !lists_key(query->targetList, key_type) &&
		   !lists_key(query->returningList, key_type);
}

static void
refuse(const FuncExpr *call)
{
	ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
			errmsg("%s() would depend on a key that nobody has saved", get_func_name(call->funcid)),
			errdetail("A key from ue_keygen() or ue_next_key() is gone when the statement ends, "
					  "and with it every value under it."),
			errhint("Make the key in a statement of its own, save it, and pass it in."),
			errhidesecrets());
}

PG_FUNCTION_INFO_V1(uepg_guard_arguments);

Datum
uepg_guard_arguments(PG_FUNCTION_ARGS)
{
	const SupportRequestSimplify *request = (SupportRequestSimplify *) PG_GETARG_POINTER(0);
	Oid schema = extension_schema(fcinfo);

	if (IsA(request, SupportRequestSimplify) && makes_key((Node *) request->fcall->args, &schema))
		refuse(request->fcall);
	PG_RETURN_POINTER(NULL);
}

/* Catches the key that comes from the FROM list or a WITH query. */
PG_FUNCTION_INFO_V1(uepg_guard_statement);

Datum
uepg_guard_statement(PG_FUNCTION_ARGS)
{
	const SupportRequestSimplify *request = (SupportRequestSimplify *) PG_GETARG_POINTER(0);
	Oid schema = extension_schema(fcinfo);
	const PlannerInfo *root = IsA(request, SupportRequestSimplify) ? request->root : NULL;

	while (root != NULL && root->parent_root != NULL)
		root = root->parent_root;
	if (root != NULL && root->parse != NULL && overwrites_and_keeps_no_key(root->parse, schema) &&
		makes_key((Node *) root->parse, &schema))
		refuse(request->fcall);
	PG_RETURN_POINTER(NULL);
}
