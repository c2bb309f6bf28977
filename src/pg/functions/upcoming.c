#include "upcoming.h"

#include "access/heapam.h"
#include "nodes/nodeFuncs.h"
#include "parser/parsetree.h"
#include "storage/bufmgr.h"

#include "base/running.h"

/* A stretch of empty pages or dead rows is not worth crossing on a guess. */
#define MAX_PAGES_WITHOUT_VALUE 256

bool
stored_alike(const struct varlena *a, const struct varlena *b)
{
	return VARSIZE_ANY(a) == VARSIZE_ANY(b) && memcmp(a, b, VARSIZE_ANY(a)) == 0;
}

/* The TID at rows->item, or NULL past the end of the list. */
static const ItemPointerData *
listed_row(const upcoming_rows *rows)
{
	const TidScanState *tids = (const TidScanState *) rows->scan;

	return tids->tss_TidList != NULL && rows->item < tids->tss_NumTids
			   ? &tids->tss_TidList[rows->item]
			   : NULL;
}

/* Past this block, rows are another worker's, or nobody's. */
static BlockNumber
last_block_of(const ScanState *scan, BlockNumber current)
{
	if (IsA(scan, SeqScanState) && scan->ps.plan->parallel_aware)
	{
		const ParallelBlockTableScanWorkerData *worker =
			((HeapScanDesc) scan->ss_currentScanDesc)->rs_parallelworkerdata;

		return worker == NULL ? MaxBlockNumber : current + worker->phsw_chunk_remaining;
	}
	if (scan->ps.plan->parallel_aware)
		return current;
	if (IsA(scan, TidRangeScanState))
		return ItemPointerGetBlockNumberNoCheck(&((TidRangeScanState *) scan)->trss_maxtid);
	return MaxBlockNumber;
}

static void
start_after_current_row(upcoming_rows *rows, ScanState *scan, AttrNumber column)
{
	const ItemPointerData *current = &scan->ss_ScanTupleSlot->tts_tid;
	BlockNumber block = ItemPointerGetBlockNumber(current);
	BlockNumber last = Min(last_block_of(scan, block), MaxBlockNumber);

	*rows = (upcoming_rows){scan, column, .end = last + 1, .item = -1};
	ItemPointerSet(&rows->next, block, ItemPointerGetOffsetNumber(current) + 1);
	if (IsA(scan, TidScanState))
		rows->item = ((TidScanState *) scan)->tss_TidPtr + 1;
}

static bool
row_has(TupleTableSlot *row, AttrNumber column, const struct varlena *stored)
{
	bool is_null = TTS_EMPTY(row);
	Datum value = is_null ? (Datum) 0 : slot_getattr(row, column, &is_null);

	return !is_null && stored_alike((struct varlena *) DatumGetPointer(value), stored);
}

bool
upcoming_resume(upcoming_rows *rows, const struct varlena *stored)
{
	if (rows->scan == NULL || !row_has(rows->scan->ss_ScanTupleSlot, rows->column, stored))
		return false;
	start_after_current_row(rows, rows->scan, rows->column);
	return true;
}

static bool
scans_heap(const PlanState *node)
{
	return (IsA(node, SeqScanState) || IsA(node, BitmapHeapScanState) || IsA(node, TidScanState) ||
			IsA(node, TidRangeScanState)) &&
		   ((const ScanState *) node)->ss_currentRelation->rd_tableam == GetHeapamTableAmRoutine();
}

typedef struct search
{
	upcoming_rows *rows;
	const call_site *site;
	const struct varlena *stored;
} search;

static Node *
without_relabelling(Node *expression)
{
	while (IsA(expression, RelabelType))
		expression = (Node *) ((RelabelType *) expression)->arg;
	return expression;
}

static bool trace(const search *s, PlanState *node, Node *expression);

static bool
trace_output(const search *s, PlanState **nodes, int count, AttrNumber column)
{
	for (int i = 0; i < count && nodes[i] != NULL; i++)
	{
		const TargetEntry *entry = get_tle_by_resno(nodes[i]->plan->targetlist, column);

		if (entry != NULL && trace(s, nodes[i], (Node *) entry->expr))
			return true;
	}
	return false;
}

/* Starts the rows, if the node's expression is a column whose scan stands on the value. */
static bool
trace(const search *s, PlanState *node, Node *expression)
{
	const Var *column = (Var *) without_relabelling(expression);
	ScanState *scan = (ScanState *) node;

	if (!IsA(column, Var) || column->varattno <= 0)
		return false;
	if (IsA(node, AppendState))
		return trace_output(s, ((AppendState *) node)->appendplans,
							((AppendState *) node)->as_nplans, column->varattno);
	if (IsA(node, MergeAppendState))
		return trace_output(s, ((MergeAppendState *) node)->mergeplans,
							((MergeAppendState *) node)->ms_nplans, column->varattno);
	if (IsA(node, SubqueryScanState))
		return trace_output(s, &((SubqueryScanState *) node)->subplan, 1, column->varattno);
	if (column->varno == OUTER_VAR || column->varno == INNER_VAR)
		return trace_output(s, column->varno == OUTER_VAR ? &node->lefttree : &node->righttree, 1,
							column->varattno);
	/* A constraint or a RETURNING list may use the same varno for a table with other columns. */
	if (!scans_heap(node) || (Index) column->varno != ((Scan *) node->plan)->scanrelid ||
		column->varattno > RelationGetNumberOfAttributes(scan->ss_currentRelation) ||
		TupleDescAttr(RelationGetDescr(scan->ss_currentRelation), column->varattno - 1)->atttypid !=
			column->vartype ||
		!row_has(scan->ss_ScanTupleSlot, column->varattno, s->stored))
		return false;
	start_after_current_row(s->rows, scan, column->varattno);
	return true;
}

/* Looks for the node in which the argument has its meaning. */
static bool
find_source(PlanState *node, void *argument)
{
	const search *s = argument;
	Node *given = without_relabelling(s->site->argument);
	const Plan *plan = node->plan;
	ListCell *cell;

	foreach (cell, IsA(given, Param) && IsA(plan, NestLoop) ? ((NestLoop *) plan)->nestParams : NIL)
		if (((Param *) given)->paramkind == PARAM_EXEC &&
			lfirst_node(NestLoopParam, cell)->paramno == ((Param *) given)->paramid)
			return trace(s, node, (Node *) lfirst_node(NestLoopParam, cell)->paramval);
	/* A MERGE's actions are in no target list, but name their table's scan. */
	if ((scans_heap(node) || expression_contains((Node *) plan->targetlist, s->site->call) ||
		 expression_contains((Node *) plan->qual, s->site->call)) &&
		trace(s, node, given))
		return true;
	return planstate_tree_walker(node, WALKER(find_source), argument);
}

bool
upcoming_start(upcoming_rows *rows, const call_site *site, const struct varlena *stored)
{
	*rows = (upcoming_rows){0};
	return find_source(site->plan, &(search){rows, site, stored});
}

bool
upcoming_are_listed(const upcoming_rows *rows)
{
	return rows->scan != NULL && IsA(rows->scan, TidScanState);
}

bool
upcoming_may_remain(const upcoming_rows *rows)
{
	if (rows->scan == NULL)
		return false;
	return rows->item >= 0 ? listed_row(rows) != NULL
						   : ItemPointerGetBlockNumberNoCheck(&rows->next) < rows->end;
}

bool
upcoming_scan_has_ended(const upcoming_rows *rows)
{
	return rows->scan == NULL || TTS_EMPTY(rows->scan->ss_ScanTupleSlot);
}

typedef struct reading
{
	upcoming_rows *rows;
	Relation relation;
	Buffer buffer;
	int wanted;
	stored_visitor visit;
	void *argument;
} reading;

static bool
read_tuple(HeapTuple tuple, const reading *r, OffsetNumber offset)
{
	Page page = BufferGetPage(r->buffer);

	if (offset < FirstOffsetNumber || offset > PageGetMaxOffsetNumber(page) ||
		!ItemIdIsNormal(PageGetItemId(page, offset)))
		return false;
	tuple->t_data = (HeapTupleHeader) PageGetItem(page, PageGetItemId(page, offset));
	tuple->t_len = ItemIdGetLength(PageGetItemId(page, offset));
	tuple->t_tableOid = RelationGetRelid(r->relation);
	ItemPointerSet(&tuple->t_self, BufferGetBlockNumber(r->buffer), offset);
	return true;
}

static void
visit_if_visible(reading *r, OffsetNumber offset)
{
	HeapTupleData tuple;
	bool is_null;

	if (!read_tuple(&tuple, r, offset) ||
		!HeapTupleSatisfiesVisibility(&tuple, r->rows->scan->ps.state->es_snapshot, r->buffer))
		return;

	Datum value = heap_getattr(&tuple, r->rows->column, RelationGetDescr(r->relation), &is_null);

	if (!is_null)
	{
		r->visit((struct varlena *) DatumGetPointer(value), r->argument);
		r->wanted--;
	}
}

static void
read_from_page(reading *r, ItemPointerData start)
{
	BlockNumber block = ItemPointerGetBlockNumber(&start);
	OffsetNumber offset = ItemPointerGetOffsetNumber(&start);
	OffsetNumber last = PageGetMaxOffsetNumber(BufferGetPage(r->buffer));

	for (; offset <= last && r->wanted > 0; offset++)
		visit_if_visible(r, offset);
	if (offset <= last)
		ItemPointerSet(&r->rows->next, block, offset);
	else
		ItemPointerSet(&r->rows->next, block + 1, FirstOffsetNumber);
}

void
upcoming_read(upcoming_rows *rows, int count, stored_visitor visit, void *argument)
{
	reading r = {rows, rows->scan->ss_currentRelation, InvalidBuffer, count, visit, argument};
	BlockNumber blocks = RelationGetNumberOfBlocks(r.relation);
	int pages_in_vain = 0;

	while (r.wanted > 0 && pages_in_vain < MAX_PAGES_WITHOUT_VALUE && upcoming_may_remain(rows))
	{
		ItemPointerData place = rows->item >= 0 ? *listed_row(rows) : rows->next;
		int wanted_before = r.wanted;

		if (ItemPointerGetBlockNumberNoCheck(&place) >= blocks)
		{
			rows->item = -1;
			rows->end = 0;
			break;
		}
		r.buffer = ReadBuffer(r.relation, ItemPointerGetBlockNumberNoCheck(&place));
		LockBuffer(r.buffer, BUFFER_LOCK_SHARE);
		if (rows->item >= 0)
		{
			visit_if_visible(&r, ItemPointerGetOffsetNumberNoCheck(&place));
			rows->item++;
		}
		else
			read_from_page(&r, place);
		UnlockReleaseBuffer(r.buffer);
		pages_in_vain = r.wanted < wanted_before ? 0 : pages_in_vain + 1;
	}
}
