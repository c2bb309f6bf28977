#include "base/execute.h"

#include "access/xact.h"
#include "executor/executor.h"
#include "utils/memutils.h"
#include "utils/xid8.h"

#include "old_snapshots.h"

/* Whoever reads the table must see the transaction that made its last copies. */
typedef struct demand
{
	Oid relation;
	TransactionId xid;
	struct demand *earlier;
	MemoryContextCallback forget;
} demand;

/* Those that the planner has met in this transaction. */
static demand *latest;
static ExecutorStart_hook_type next_start;

static void
forget_demands(void *argument)
{
	latest = NULL;
}

static void
enforce(const demand *d, Snapshot snapshot)
{
	if (XidInMVCCSnapshot(d->xid, snapshot))
		ereport(ERROR, errcode(ERRCODE_T_R_SERIALIZATION_FAILURE),
				errmsg("a column of %s was converted after the snapshot was taken",
					   relation_name(d->relation)),
				errhint("Try again in a new transaction."));
}

static void
start(QueryDesc *query, int flags)
{
	for (const demand *d = latest; d != NULL; d = d->earlier)
		if (query->snapshot != NULL && IsMVCCSnapshot(query->snapshot) &&
			list_member_oid(query->plannedstmt->relationOids, d->relation))
			enforce(d, query->snapshot);
	next_start(query, flags);
}

void
old_snapshots_init(void)
{
	next_start = ExecutorStart_hook != NULL ? ExecutorStart_hook : standard_ExecutorStart;
	ExecutorStart_hook = start;
}

/* A dump may have brought the number from another cluster, where it can be anything. */
static bool
may_be_unseen(FullTransactionId xid)
{
	uint64 age =
		U64FromFullTransactionId(ReadNextFullTransactionId()) - U64FromFullTransactionId(xid);

	return age > 0 && age < PG_INT32_MAX &&
		   !TransactionIdPrecedes(XidFromFullTransactionId(xid), TransactionXmin);
}

PG_FUNCTION_INFO_V1(uepg_needs_snapshot);

Datum
uepg_needs_snapshot(PG_FUNCTION_ARGS)
{
	FullTransactionId xid = PG_GETARG_FULLTRANSACTIONID(1);
	demand met = {PG_GETARG_OID(0), XidFromFullTransactionId(xid), latest, {forget_demands}};

	if (!may_be_unseen(xid))
		PG_RETURN_BOOL(true);
	/* At once, since a COPY that came later would pass the executor by. */
	if (IsolationUsesXactSnapshot())
		enforce(&met, GetTransactionSnapshot());
	for (const demand *d = latest; d != NULL; d = d->earlier)
		if (d->relation == met.relation && d->xid == met.xid)
			PG_RETURN_BOOL(true);
	latest = MemoryContextAlloc(TopTransactionContext, sizeof *latest);
	*latest = met;
	MemoryContextRegisterResetCallback(TopTransactionContext, &latest->forget);
	PG_RETURN_BOOL(true);
}
