/*
 * A lasting fence is CHECK (ue_passes_fence(column)), which asks ue_oldest_keys about each value.
 * So a column needs only one, for all keyrings and rotations.  Partitions and children inherit it,
 * also those that come later.
 *
 * The SQL of 1.0 and 1.1 has no such table.  Its fences are fixed: each names one keyring's oldest
 * key, as CHECK (ue_fence(column, keyring, epoch, key_id)).
 */
#ifndef UEPG_FENCE_H
#define UEPG_FENCE_H

#include "columns.h"

#include "catalog/oldest_keys.h"

/* Only a fixed fence has more than the first argument. */
enum
{
	FENCE_VALUE,
	FENCE_KEYRING,
	FENCE_EPOCH,
	FENCE_KEY_ID,
	N_FENCE_ARGS
};

typedef struct fence
{
	Oid constraint;
	const char *name;
	AttrNumber column;
	bool is_fixed;
	ue_key_name key; /* of a fixed one */
	bool validated;
	bool inheritable;
	bool inherited;
} fence;

bool fences_are_alike(const fence *a, const fence *b);

/* The fences of one table, or of all (InvalidOid).  It takes no lock on a table. */
List *fences_of(Oid schema, Oid relation);
/* NULL if the table has no such constraint, or that is no fence. */
const fence *fence_named(Oid schema, Oid relation, const char *name);
/* Whether each of its columns has a validated fence like that one. */
bool is_fully_fenced(const encrypted_table *table, const fence *like);
/* Whether a retirement has proved this key to be the oldest, on this node. */
bool is_retired_here(Oid schema, const ue_key_name *key);
/* The same for each key and node.  Then a fenced table holds no value under an earlier key. */
bool retirement_is_proved(Oid schema, const List *keys);

/* A CHECK runs with the rights of whoever writes. */
void fence_grant_execute(Oid schema, const fence *f);

/*
 * Each is an ALTER TABLE by the caller, who holds ShareUpdateExclusiveLock.  A fence is added NOT
 * VALID.  Without a name, it gets a free one.
 */
const fence *fence_add(Oid schema, Oid relation, const char *column, const fence *f);
void fence_validate(Oid relation, const fence *f);
void fence_rename(Oid relation, const fence *f, const char *name);
void fence_drop(Oid relation, const fence *f);

#endif
