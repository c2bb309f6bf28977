/*
 * ue_keep_locks: exclusive locks that outlast one commit.  The ue command commits a column's last
 * copies and then swaps the columns, and nobody may write in between.
 */
#include "base/array.h"

#include "access/xact.h"
#include "access/xlog.h"
#include "catalog/catalog.h"
#include "catalog/objectaddress.h"
#include "miscadmin.h"
#include "storage/lmgr.h"
#include "storage/standby.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"

#include "base/execute.h"

static List *kept;
static bool has_outlasted_commit;

/* PostgreSQL tells a standby only of a lock that is new to the backend, and this one is not. */
static void
pass_to_transaction(Oid relation)
{
	LockRelationOid(relation, AccessExclusiveLock);
	if (XLogStandbyInfoActive() && TransactionIdIsValid(GetTopTransactionIdIfAny()))
		LogAccessExclusiveLock(MyDatabaseId, relation);
	UnlockRelationIdForSession(&(LockRelId){relation, MyDatabaseId}, AccessExclusiveLock);
}

static void
at_end_of_transaction(XactEvent event, void *argument)
{
	bool is_ending = event == XACT_EVENT_PRE_COMMIT || event == XACT_EVENT_PRE_PREPARE;

	for (; is_ending && has_outlasted_commit && kept != NIL; kept = list_delete_last(kept))
		pass_to_transaction(llast_oid(kept));
	/* An abort releases the session's locks by itself. */
	if (event == XACT_EVENT_ABORT)
	{
		list_free(kept);
		kept = NIL;
	}
	if (!is_ending)
		has_outlasted_commit = kept != NIL;
}

static void
require_owner(Oid relation)
{
	if (!caller_owns(relation) || IsSharedRelation(relation))
		aclcheck_error(ACLCHECK_NOT_OWNER, get_relkind_objtype(get_rel_relkind(relation)),
					   relation_name(relation));
}

PG_FUNCTION_INFO_V1(uepg_keep_locks);

Datum
uepg_keep_locks(PG_FUNCTION_ARGS)
{
	static bool is_registered;
	unpacked_array relations = array_unpack(PG_GETARG_DATUM(0));

	if (!is_registered)
		RegisterXactCallback(at_end_of_transaction, NULL);
	is_registered = true;
	for (int i = 0; i < relations.count; i++)
	{
		Oid relation = DatumGetObjectId(relations.values[i]);

		if (relation_owner(relation) == InvalidOid)
			fail_for_change("a table or view");
		require_owner(relation);
		LockRelationOid(relation, AccessExclusiveLock);
		LockRelationIdForSession(&(LockRelId){relation, MyDatabaseId}, AccessExclusiveLock);

		MemoryContext caller = MemoryContextSwitchTo(TopMemoryContext);

		kept = lappend_oid(kept, relation);
		MemoryContextSwitchTo(caller);
	}
	PG_RETURN_VOID();
}
