#include "writers.h"

#include "miscadmin.h"
#include "storage/lock.h"

#include "base/execute.h"
#include "base/transaction.h"

/*
 * CREATE INDEX CONCURRENTLY waits for ShareUpdateExclusiveLock too.  That would be the vacuum which
 * follows any rotation, and writes no value.
 */
#define WRITING_LOCKS                                                                              \
	(LOCKBIT_ON(RowExclusiveLock) | LOCKBIT_ON(ShareRowExclusiveLock) |                            \
	 LOCKBIT_ON(ExclusiveLock) | LOCKBIT_ON(AccessExclusiveLock))

/* It follows a transaction that is prepared meanwhile. */
static void
wait_for_transaction(void *argument)
{
	(void) VirtualXactLock(*(VirtualTransactionId *) argument, true);
}

const char *
wait_for_writers(const List *relations)
{
	const LockData *all = GetLockStatusData();

	transaction_wait_at_most(RETIRE_LOCK_SECONDS * 1000);
	for (const LockInstanceData *lock = all->locks; lock < all->locks + all->nelements; lock++)
	{
		VirtualTransactionId writer = LOCK_HOLDER(lock);
		Oid relation = lock->locktag.locktag_field2;

		if (lock->locktag.locktag_type != LOCKTAG_RELATION ||
			lock->locktag.locktag_field1 != MyDatabaseId || (lock->holdMask & WRITING_LOCKS) == 0 ||
			lock->pid == MyProcPid || !VirtualTransactionIdIsValid(writer) ||
			!list_member_oid(relations, relation))
			continue;

		ErrorData *error = subxact_run(wait_for_transaction, &writer);

		if (error != NULL && !error_is_transient(error))
			ReThrowError(error);
		if (error != NULL)
			return psprintf("Table %s could not be read: %s keeps writing to it.",
							relation_name(relation),
							lock->pid == 0 ? "a prepared transaction (see pg_prepared_xacts)"
										   : psprintf("the transaction of process %d", lock->pid));
	}
	return NULL;
}
