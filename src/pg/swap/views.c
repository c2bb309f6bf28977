/*
 * ue_passed_columns: whether a view only passes some columns through.  Trying to create it again
 * would not tell: a ciphertext can be sorted, compared and cast to text, and means nothing by it.
 *
 * A column or an expression is "sealed" here if it holds the very values that get converted.
 */
#include "base/array.h"

#include "access/htup_details.h"
#include "access/relation.h"
#include "catalog/pg_type.h"
#include "funcapi.h"
#include "miscadmin.h"
#include "nodes/nodeFuncs.h"
#include "parser/parser.h"
#include "parser/parsetree.h"
#include "rewrite/prs2lock.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/rel.h"

typedef struct sealed_columns
{
	unpacked_array relations;
	unpacked_array numbers;
} sealed_columns;

typedef struct scope
{
	const sealed_columns *sealed;
	Query *query;
	const struct scope *outer;
} scope;

static bool is_sealed(Node *node, const scope *s);

static scope
inside(const scope *outer, Node *query)
{
	return (scope){outer->sealed, castNode(Query, query), outer};
}

static const scope *
levels_up(const scope *s, Index levels)
{
	return levels == 0 ? s : levels_up(s->outer, levels - 1);
}

/* In this function and the next two, number 0 stands for any column. */
static bool
table_is_sealed(const sealed_columns *sealed, Oid relation, AttrNumber number)
{
	for (int i = 0; i < sealed->relations.count; i++)
		if (DatumGetObjectId(sealed->relations.values[i]) == relation &&
			(number == 0 || DatumGetInt16(sealed->numbers.values[i]) == number))
			return true;
	return false;
}

static bool
output_is_sealed(scope s, AttrNumber number)
{
	foreach_ptr (TargetEntry, entry, s.query->targetList)
		if ((number == 0 || entry->resno == number) && is_sealed((Node *) entry->expr, &s))
			return true;
	return false;
}

static bool
source_is_sealed(const RangeTblEntry *source, AttrNumber number, const scope *s)
{
	if (source->rtekind == RTE_RELATION)
		return table_is_sealed(s->sealed, source->relid, number);
	if (source->rtekind == RTE_SUBQUERY)
		return output_is_sealed(inside(s, (Node *) source->subquery), number);
	for (int i = 0; i < list_length(source->joinaliasvars); i++)
		if ((number == 0 || number == i + 1) && is_sealed(list_nth(source->joinaliasvars, i), s))
			return true;
	if (source->rtekind != RTE_CTE)
		return false;
	s = levels_up(s, source->ctelevelsup);
	/* A recursive query's columns are those of its first branch, so this ends. */
	foreach_ptr (const CommonTableExpr, cte, s->query->cteList)
		if (strcmp(cte->ctename, source->ctename) == 0)
			return output_is_sealed(inside(s, cte->ctequery), number);
	return false;
}

static bool
is_sealed(Node *node, const scope *s)
{
	CHECK_FOR_INTERRUPTS();
	check_stack_depth();
	if (node != NULL && IsA(node, SubLink) && ((SubLink *) node)->subLinkType == EXPR_SUBLINK)
		return output_is_sealed(inside(s, ((SubLink *) node)->subselect), 1);
	if (node == NULL || !IsA(node, Var))
		return false;

	const Var *column = (Var *) node;

	s = levels_up(s, column->varlevelsup);
	return source_is_sealed(rt_fetch(column->varno, s->query->rtable), column->varattno, s);
}

static bool computes(Node *node, void *argument);

/* For a place where a sealed value may stand as it is.  A whole row has more than that in it. */
static bool
computes_within(Node *node, scope *s)
{
	if (!is_sealed(node, s))
		return computes(node, s);
	return IsA(node, Var) ? ((Var *) node)->varattno == 0
						  : computes(((SubLink *) node)->subselect, s);
}

/* Only UNION ALL compares nothing, and it needs a sealed column in every branch or in none. */
static bool
combines_badly(Node *branch, const scope *s)
{
	if (IsA(branch, SetOperationStmt))
	{
		const SetOperationStmt *set = (SetOperationStmt *) branch;

		return ((set->op != SETOP_UNION || !set->all) && output_is_sealed(*s, 0)) ||
			   combines_badly(set->larg, s) || combines_badly(set->rarg, s);
	}

	const RangeTblEntry *leaf = rt_fetch(castNode(RangeTblRef, branch)->rtindex, s->query->rtable);

	foreach_ptr (const TargetEntry, entry, s->query->targetList)
		if (source_is_sealed(leaf, entry->resno, s) != output_is_sealed(*s, entry->resno))
			return true;
	return false;
}

static bool
query_computes(scope s)
{
	if (s.query->setOperations != NULL && combines_badly(s.query->setOperations, &s))
		return true;
	foreach_ptr (const CommonTableExpr, cte, s.query->cteList)
		if ((cte->search_clause != NULL || cte->cycle_clause != NULL) &&
			output_is_sealed(inside(&s, cte->ctequery), 0))
			return true;
	return query_tree_walker(s.query, WALKER(computes), &s, QTW_IGNORE_JOINALIASES);
}

static bool
computes(Node *node, void *argument)
{
	scope *s = argument;

	if (node == NULL)
		return false;
	if (IsA(node, Query))
		return query_computes(inside(s, node));
	/* Sorting, grouping, DISTINCT and windows all refer to an entry by that mark. */
	if (IsA(node, TargetEntry) && ((TargetEntry *) node)->ressortgroupref == 0)
		return computes_within((Node *) ((TargetEntry *) node)->expr, s);
	if (IsA(node, NullTest) && !((NullTest *) node)->argisrow)
		return computes_within((Node *) ((NullTest *) node)->arg, s);
	if (IsA(node, SubLink) && ((SubLink *) node)->subLinkType != EXISTS_SUBLINK &&
		output_is_sealed(inside(s, ((SubLink *) node)->subselect), 0))
		return true;
	return is_sealed(node, s) || expression_tree_walker(node, WALKER(computes), s);
}

/* A converted column becomes its table's last, so such a list would name other columns. */
static bool
has_column_aliases(Node *node, void *argument)
{
	const sealed_columns *sealed = argument;

	if (node == NULL)
		return false;
	if (IsA(node, JoinExpr) && ((JoinExpr *) node)->alias != NULL &&
		((JoinExpr *) node)->alias->colnames != NIL)
		return true;
	if (IsA(node, RangeVar) && ((RangeVar *) node)->alias != NULL &&
		((RangeVar *) node)->alias->colnames != NIL)
	{
		for (int i = 0; i < sealed->relations.count; i++)
		{
			Oid relation = DatumGetObjectId(sealed->relations.values[i]);
			const char *name = get_rel_name(relation);

			if (name != NULL && strcmp(name, ((RangeVar *) node)->relname) == 0 &&
				get_rel_relkind(relation) != RELKIND_VIEW)
				return true;
		}
	}
	return raw_expression_tree_walker(node, WALKER(has_column_aliases), argument);
}

/* The printed form counts, since PostgreSQL adds aliases of its own to that. */
static bool
names_by_position(Oid view, sealed_columns *sealed)
{
	const char *definition =
		TextDatumGetCString(DirectFunctionCall1(pg_get_viewdef, ObjectIdGetDatum(view)));

	return has_column_aliases(
		linitial_node(RawStmt, raw_parser(definition, RAW_PARSE_DEFAULT))->stmt, sealed);
}

static Node *
query_of(Relation view)
{
	for (int i = 0; view->rd_rules != NULL && i < view->rd_rules->numLocks; i++)
		if (view->rd_rules->rules[i]->event == CMD_SELECT)
			return copyObjectImpl(linitial(view->rd_rules->rules[i]->actions));
	ereport(ERROR, errcode(ERRCODE_WRONG_OBJECT_TYPE),
			errmsg("\"%s\" is not a view", RelationGetRelationName(view)));
}

PG_FUNCTION_INFO_V1(uepg_passed_columns);

Datum
uepg_passed_columns(PG_FUNCTION_ARGS)
{
	sealed_columns sealed = {array_unpack(PG_GETARG_DATUM(1)), array_unpack(PG_GETARG_DATUM(2))};

	if (sealed.relations.count != sealed.numbers.count)
		ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				errmsg("each relation needs one column number"));

	Relation view = relation_open(PG_GETARG_OID(0), AccessShareLock);
	scope top = inside(&(scope){&sealed}, query_of(view));
	ArrayBuildState *passed = initArrayResult(INT2OID, CurrentMemoryContext, false);
	TupleDesc result;

	for (int number = 1; number <= RelationGetNumberOfAttributes(view); number++)
		if (output_is_sealed(top, (AttrNumber) number))
			accumArrayResult(passed, Int16GetDatum(number), false, INT2OID, CurrentMemoryContext);

	Datum values[] = {makeArrayResult(passed, CurrentMemoryContext),
					  BoolGetDatum(query_computes(top)),
					  BoolGetDatum(names_by_position(RelationGetRelid(view), &sealed))};

	relation_close(view, AccessShareLock);
	(void) get_call_result_type(fcinfo, NULL, &result);
	return HeapTupleGetDatum(
		heap_form_tuple(BlessTupleDesc(result), values, (bool[lengthof(values)]){false}));
}
