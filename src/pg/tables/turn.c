#include "turn.h"

#include "miscadmin.h"
#include "utils/timestamp.h"

/* SQL's advisory locks have 1 and 2 here. */
#define LOCK_KIND 3
#define POLL_MICROSECONDS 500

turn
turn_take(Oid relation, share rows, int64 patience_microseconds)
{
	TimestampTz until = GetCurrentTimestamp() + patience_microseconds;
	turn t = {0};

	if (rows.parts < 2)
		return t;
	SET_LOCKTAG_ADVISORY(t.tag, MyDatabaseId, relation, rows.part / 2, LOCK_KIND);
	while (!(t.held = LockAcquire(&t.tag, ExclusiveLock, false, true) != LOCKACQUIRE_NOT_AVAIL) &&
		   GetCurrentTimestamp() < until)
	{
		CHECK_FOR_INTERRUPTS();
		pg_usleep(POLL_MICROSECONDS);
	}
	return t;
}

void
turn_give_back(const turn *t)
{
	if (t->held)
		(void) LockRelease(&t->tag, ExclusiveLock, false);
}
