/*
 * A fence is CHECK (ue_fence(column, keyring, epoch, key_id)).  The constraints are the only record
 * of it, so a dump carries it along and nothing can fall out of step.  Partitions and children
 * inherit it, also those that come later.
 */
#ifndef UEPG_FENCE_H
#define UEPG_FENCE_H

#include "columns.h"

typedef struct fence
{
	Oid constraint;
	const char *name;
	AttrNumber column;
	const char *keyring;
	const char *key_id;
	int64 epoch;
	bool validated;
	bool inheritable;
	bool inherited;
} fence;

bool fence_excludes(const fence *f, const ue_key_name *key);

/* The fences of one table or all (InvalidOid), for one keyring or all (NULL). */
List *fences_of(Oid schema, Oid relation, const char *keyring);
/* NULL if the table has no such constraint, or that is no fence. */
const fence *fence_named(Oid schema, Oid relation, const char *name);

/*
 * Each is an ALTER TABLE by the caller, who holds ShareUpdateExclusiveLock.  A fence is added NOT
 * VALID; without a name, it gets one.
 */
const fence *fence_add(Oid schema, Oid relation, const char *column, const fence *f);
void fence_validate(Oid relation, const fence *f);
void fence_drop(Oid relation, const fence *f);

#endif
