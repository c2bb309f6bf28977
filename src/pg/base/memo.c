#include "memo.h"

#include "utils/datum.h"
#include "utils/memutils.h"

typedef struct memo
{
	MemoryContext context;
	Datum result;
	size_t key_size;
	char key[FLEXIBLE_ARRAY_MEMBER];
} memo;

bool
memo_find(Datum *result, FunctionCallInfo fcinfo, ue_bytes key)
{
	const memo *last = fcinfo->flinfo->fn_extra;

	if (last == NULL || last->key_size != key.size || memcmp(last->key, key.data, key.size) != 0)
		return false;
	*result = last->result;
	return true;
}

Datum
memo_keep(FunctionCallInfo fcinfo, ue_bytes key, Datum result)
{
	const memo *last = fcinfo->flinfo->fn_extra;
	/* It moves under the call site only once it is complete. */
	MemoryContext context =
		AllocSetContextCreate(CurrentMemoryContext, "ue memo", ALLOCSET_SMALL_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(context);
	memo *kept = palloc(offsetof(memo, key) + key.size);

	kept->context = context;
	kept->result = datumCopy(result, false, -1);
	kept->key_size = key.size;
	memcpy(kept->key, key.data, key.size);
	MemoryContextSwitchTo(caller);

	/* The last result may be in use until the caller resets its own memory. */
	if (last != NULL)
		MemoryContextSetParent(last->context, caller);
	MemoryContextSetParent(context, fcinfo->flinfo->fn_mcxt);
	fcinfo->flinfo->fn_extra = kept;
	return kept->result;
}
