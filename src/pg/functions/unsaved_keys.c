/*
 * A key that nobody saved is lost data.  These planner support functions refuse the statements that
 * make a key, depend on it and drop it.
 */
#include "base/errors.h"

#include "catalog/pg_type.h"
#include "miscadmin.h"
#include "nodes/nodeFuncs.h"
#include "nodes/pathnodes.h"
#include "nodes/supportnodes.h"
#include "optimizer/optimizer.h"
#include "parser/parsetree.h"
#include "utils/lsyscache.h"

#include "base/extension.h"

typedef struct scope
{
	const Query *query;
	const struct scope *outer;
} scope;

/* The planner copies expressions, so a call is known by its place in the statement's text. */
typedef struct key_search
{
	Oid schema;
	Oid key_type;
	const scope *scope;
	List *calls;
	/* Something that may be a key came from a subquery that is planned already. */
	bool lost_track;
} key_search;

static bool
is_ours(const Node *node, const key_search *s)
{
	return IsA(node, FuncExpr) && get_func_namespace(((FuncExpr *) node)->funcid) == s->schema &&
		   extension_has(ProcedureRelationId, ((FuncExpr *) node)->funcid);
}

static void
note_if_new_key(const Node *node, key_search *s)
{
	const char *name = is_ours(node, s) ? get_func_name(((FuncExpr *) node)->funcid) : "";

	if (strcmp(name, "ue_keygen") == 0 || strcmp(name, "ue_next_key") == 0 ||
		strcmp(name, "ue_next_search_key") == 0)
		s->calls = list_append_unique_int(s->calls, ((FuncExpr *) node)->location);
}

static bool
find_new_keys(Node *node, void *search)
{
	if (node == NULL)
		return false;
	note_if_new_key(node, search);
	if (IsA(node, Query))
		return query_tree_walker((Query *) node, WALKER(find_new_keys), search, 0);
	return expression_tree_walker(node, WALKER(find_new_keys), search);
}

static bool trace(Node *node, void *search);

static void
trace_in(const scope *where, Node *node, key_search *s)
{
	const scope *before = s->scope;

	s->scope = where;
	(void) trace(node, s);
	s->scope = before;
}

/* Column 0 is the whole row. */
static void
trace_output(const Query *query, const scope *outer, AttrNumber column, key_search *s)
{
	scope inner = {query, outer};

	foreach_ptr (TargetEntry, output,
				 query->commandType == CMD_SELECT ? query->targetList : query->returningList)
		if (!output->resjunk && (column == 0 || output->resno == column))
			trace_in(&inner, (Node *) output, s);
	foreach_ptr (const RangeTblEntry, branch, query->setOperations != NULL ? query->rtable : NIL)
		if (branch->subquery != NULL)
			trace_output(branch->subquery, &inner, column, s);
}

static const scope *
levels_up(const scope *where, Index levels)
{
	while (where != NULL && levels-- > 0)
		where = where->outer;
	return where;
}

static void
trace_cte(const RangeTblEntry *source, const scope *where, AttrNumber column, key_search *s)
{
	foreach_ptr (const CommonTableExpr, with,
				 where != NULL && !source->self_reference ? where->query->cteList : NIL)
		if (strcmp(with->ctename, source->ctename) == 0)
			trace_output((Query *) with->ctequery, where, column, s);
}

static void
trace_column(const Var *column, key_search *s)
{
	const scope *where = levels_up(s->scope, column->varlevelsup);

	if (where == NULL || column->varno < 1 || column->varno > list_length(where->query->rtable))
		return;

	const RangeTblEntry *source = rt_fetch(column->varno, where->query->rtable);

	if (source->rtekind == RTE_SUBQUERY && source->subquery != NULL)
		trace_output(source->subquery, where, column->varattno, s);
	else if (source->rtekind == RTE_CTE)
		trace_cte(source, levels_up(where, source->ctelevelsup), column->varattno, s);
	else if (column->varattno > 0 && column->varattno <= list_length(source->joinaliasvars))
		trace_in(where, list_nth(source->joinaliasvars, column->varattno - 1), s);
	else
		trace_in(
			where,
			(Node *) list_make3(source->functions, source->values_lists, source->joinaliasvars), s);
}

/* Whether its result can still hold a key that went into it. */
static bool
may_hold_key(const Node *node, const key_search *s)
{
	if (!IsA(node, FuncExpr) && !IsA(node, OpExpr) && !IsA(node, Aggref) && !IsA(node, NullTest) &&
		!IsA(node, SubPlan) && !IsA(node, Param))
		return true;

	Oid type = getBaseType(exprType(node));

	if (is_ours(node, s) || IsA(node, SubPlan) || IsA(node, Param))
		return type == s->key_type || (!is_ours(node, s) && (type == TEXTOID || type == BYTEAOID));
	return type != BOOLOID && type != INT4OID && type != INT8OID;
}

/* Finds the new keys that an expression's value is made of. */
static bool
trace(Node *node, void *search)
{
	key_search *s = search;

	check_stack_depth();
	if (node == NULL || !may_hold_key(node, s))
		return false;
	note_if_new_key(node, s);
	if (IsA(node, SubPlan) || (IsA(node, Param) && ((Param *) node)->paramkind == PARAM_EXEC))
		s->lost_track = true;
	else if (IsA(node, Var))
		trace_column((Var *) node, s);
	else if (IsA(node, Query))
		trace_output((Query *) node, s->scope, 0, s);
	else
		return expression_tree_walker(node, WALKER(trace), s);
	return false;
}

/* Traces what the query stores.  Returns whether it overwrites or deletes anything. */
static bool
trace_writes(const scope *where, key_search *s)
{
	const Query *query = where->query;
	bool destroys = query->commandType == CMD_UPDATE || query->commandType == CMD_DELETE ||
					(query->onConflict != NULL && query->onConflict->action == ONCONFLICT_UPDATE);

	if (query->commandType != CMD_SELECT)
		trace_in(where, (Node *) query->targetList, s);
	if (query->onConflict != NULL)
		trace_in(where, (Node *) query->onConflict->onConflictSet, s);
	foreach_ptr (const MergeAction, action, query->mergeActionList)
	{
		destroys =
			destroys || action->commandType == CMD_UPDATE || action->commandType == CMD_DELETE;
		trace_in(where, (Node *) action->targetList, s);
	}
	foreach_ptr (const CommonTableExpr, with, query->cteList)
		destroys = trace_writes(&(scope){(Query *) with->ctequery, where}, s) || destroys;
	return destroys;
}

static List *
new_keys_in(Node *node, Oid schema)
{
	key_search made = {schema};

	(void) find_new_keys(node, &made);
	return made.calls;
}

/* Whether it destroys data, and makes a key that it neither stores nor returns. */
static bool
drops_new_key(Query *query, Oid schema)
{
	List *made = new_keys_in((Node *) query, schema);

	if (made == NIL)
		return false;

	key_search kept = {schema, extension_type(schema, "ue_secret_key")};
	bool destroys = trace_writes(&(scope){query}, &kept);

	trace_output(query, NULL, 0, &kept);
	return destroys && !kept.lost_track && list_difference_int(made, kept.calls) != NIL;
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

	if (IsA(request, SupportRequestSimplify) &&
		new_keys_in((Node *) request->fcall->args, extension_schema(fcinfo)) != NIL)
		refuse(request->fcall);
	PG_RETURN_POINTER(NULL);
}

/*
 * The declared cost gets a query its parallel workers.  A statement that writes can have none, and
 * would get only JIT compilation, once for each partition.
 */
static Datum
cost_of_call(SupportRequestCost *request)
{
	request->startup = 0;
	request->per_tuple = cpu_operator_cost;
	PG_RETURN_POINTER(request->root != NULL && request->root->parse != NULL &&
							  request->root->parse->commandType != CMD_SELECT
						  ? request
						  : NULL);
}

/* Catches the key that comes from the FROM list or a WITH query, too. */
PG_FUNCTION_INFO_V1(uepg_guard_statement);

Datum
uepg_guard_statement(PG_FUNCTION_ARGS)
{
	const SupportRequestSimplify *request = (SupportRequestSimplify *) PG_GETARG_POINTER(0);
	const PlannerInfo *root = IsA(request, SupportRequestSimplify) ? request->root : NULL;

	if (IsA(request, SupportRequestCost))
		return cost_of_call((SupportRequestCost *) request);
	/* A public key or a token has been checked where it was made. */
	if (IsA(request, SupportRequestSimplify) &&
		exprType(linitial(request->fcall->args)) ==
			extension_type(extension_schema(fcinfo), "ue_secret_key") &&
		new_keys_in(linitial(request->fcall->args), extension_schema(fcinfo)) != NIL)
		refuse(request->fcall);
	while (root != NULL && root->parent_root != NULL)
		root = root->parent_root;
	if (root != NULL && root->parse != NULL && drops_new_key(root->parse, extension_schema(fcinfo)))
		refuse(request->fcall);
	PG_RETURN_POINTER(NULL);
}
