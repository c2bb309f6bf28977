/*
 * What a fence does for each row that is written.
 *
 * A backend keeps a copy of ue_oldest_keys until that table is invalidated.  Locking a table takes
 * in the invalidations, so a writer either sees a new retirement, or had its lock before and is
 * waited for.  A rollback or a lifting sends none, so the copy alone never refuses a value.
 *
 * A value that an UPDATE leaves alone passes unread, which spares a fetch from TOAST.  Any count
 * finds that value in one version of the row or the other.
 */
#include "fence.h"

#include "utils/inval.h"
#include "utils/memutils.h"

#include "base/extension.h"
#include "kept_value.h"

static struct
{
	MemoryContext memory;
	Oid table;
	Oid ciphertext_type;
	List *keys;
	bool is_valid;
	uint64 invalidations;
} copy;

static void
forget_copy(Datum unused, Oid relation)
{
	if (OidIsValid(relation) && relation != copy.table)
		return;
	copy.is_valid = false;
	copy.invalidations++;
}

static void
renew_copy(Oid schema)
{
	SnapshotData dirty;

	if (copy.memory == NULL)
	{
		CacheRegisterRelcacheCallback(forget_copy, 0);
		copy.memory =
			AllocSetContextCreate(TopMemoryContext, "ue oldest keys", ALLOCSET_DEFAULT_SIZES);
	}
	copy.is_valid = false;
	copy.table = extension_relation(schema, "ue_oldest_keys");
	copy.ciphertext_type = extension_type(schema, "ue_ciphertext");
	InitDirtySnapshot(dirty);

	uint64 invalidations = copy.invalidations;
	List *keys = list_oldest_keys(schema, &dirty);

	if (keys == NIL)
		keys = cluster->oldest_keys_for_new_node(schema);
	MemoryContextReset(copy.memory);

	MemoryContext caller = MemoryContextSwitchTo(copy.memory);

	copy.keys = NIL;
	foreach_ptr (const oldest_key, key, keys)
		copy.keys = lappend(copy.keys, memcpy(palloc(sizeof *key), key, sizeof *key));
	MemoryContextSwitchTo(caller);
	copy.is_valid = invalidations == copy.invalidations;
}

typedef struct inspection
{
	const ue_key_name *fixed; /* or NULL, to ask the copy */
	bool passed;
} inspection;

static void
inspect_value(Datum ciphertext, void *argument)
{
	inspection *i = argument;
	ue_key_name key = datum_info(ciphertext, UE_KIND_CIPHERTEXT).key;
	const oldest_key *listed = i->fixed == NULL ? find_oldest_key(copy.keys, &key) : NULL;
	const ue_key_name *oldest = listed != NULL ? &listed->key : i->fixed;

	i->passed = i->passed && (oldest == NULL || !key_is_retired_by(&key, oldest));
}

static bool
passes(FunctionCallInfo fcinfo, Oid ciphertext_type, const ue_key_name *fixed)
{
	inspection i = {fixed, true};

	visit_values(PG_GETARG_DATUM(FENCE_VALUE), get_fn_expr_argtype(fcinfo->flinfo, FENCE_VALUE),
				 ciphertext_type, inspect_value, &i);
	return i.passed;
}

PG_FUNCTION_INFO_V1(uepg_passes_fence);

Datum
uepg_passes_fence(PG_FUNCTION_ARGS)
{
	if (value_is_kept(fcinfo) || (copy.is_valid && passes(fcinfo, copy.ciphertext_type, NULL)))
		PG_RETURN_BOOL(true);
	renew_copy(extension_schema(fcinfo));
	PG_RETURN_BOOL(passes(fcinfo, copy.ciphertext_type, NULL));
}

PG_FUNCTION_INFO_V1(uepg_fence);

Datum
uepg_fence(PG_FUNCTION_ARGS)
{
	ue_key_name oldest;

	PG_RETURN_BOOL(
		!key_from_columns(&oldest, text_to_cstring(PG_GETARG_TEXT_PP(FENCE_KEYRING)),
						  PG_GETARG_INT64(FENCE_EPOCH),
						  text_to_cstring(PG_GETARG_TEXT_PP(FENCE_KEY_ID))) ||
		passes(fcinfo, extension_type(extension_schema(fcinfo), "ue_ciphertext"), &oldest));
}
