#include "memo.h"

#include "access/xact.h"
#include "common/hashfn.h"
#include "utils/datum.h"
#include "utils/memutils.h"

#include "statement.h"

/* Enough of a key to tell it from others, nearly always.  A mistake only costs memory. */
#define HASHED_BYTES 256
#define MAX_SEEN 4096

typedef struct memo_entry
{
	MemoryContext context;
	MemoryContextCallback on_delete;
	size_t borrowed;
	Datum result;
	size_t key_size;
	char key[FLEXIBLE_ARRAY_MEMBER];
} memo_entry;

typedef struct memo
{
	memo_entry *last;
	/* Results that had to be made twice in one statement, and the hashes of those made once. */
	TimestampTz statement;
	List *recurring;
	List *seen;
} memo;

static bool
has_key(const memo_entry *entry, ue_bytes key)
{
	return entry->key_size == key.size && memcmp(entry->key, key.data, key.size) == 0;
}

bool
memo_find(Datum *result, FunctionCallInfo fcinfo, ue_bytes key)
{
	const memo *m = fcinfo->flinfo->fn_extra;
	const memo_entry *found =
		m != NULL && m->last != NULL && has_key(m->last, key) ? m->last : NULL;

	for (int i = 0; found == NULL && m != NULL && i < list_length(m->recurring); i++)
		if (has_key(list_nth(m->recurring, i), key))
			found = list_nth(m->recurring, i);
	if (found != NULL)
		*result = found->result;
	return found != NULL;
}

static void
on_delete(void *argument)
{
	memo_entry *entry = argument;

	ue_wipe(entry->key, entry->key_size);
	ue_wipe(DatumGetPointer(entry->result), VARSIZE_ANY(DatumGetPointer(entry->result)));
	statement_give_back(entry->borrowed);
}

static memo_entry *
make_entry(ue_bytes key, Datum result)
{
	MemoryContext context =
		AllocSetContextCreate(CurrentMemoryContext, "ue memo", ALLOCSET_SMALL_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(context);
	memo_entry *entry = palloc(offsetof(memo_entry, key) + key.size);

	*entry = (memo_entry){context, {on_delete, entry}, 0, datumCopy(result, false, -1), key.size};
	memcpy(entry->key, key.data, key.size);
	MemoryContextRegisterResetCallback(context, &entry->on_delete);
	MemoryContextSwitchTo(caller);
	datum_destroy(result);
	return entry;
}

/* Its result may be in use until the caller resets its own memory. */
static void
let_go(const memo_entry *entry)
{
	MemoryContextSetParent(entry->context, CurrentMemoryContext);
}

/* PL/pgSQL keeps a call site until the transaction ends. */
static void
forget_earlier_statements(memo *m)
{
	if (m->statement == GetCurrentStatementStartTimestamp())
		return;
	foreach_ptr (memo_entry, entry, m->recurring)
		let_go(entry);
	list_free(m->recurring);
	list_free(m->seen);
	*m = (memo){m->last, GetCurrentStatementStartTimestamp()};
}

/* Waiting for a key's second turn spares the statement that takes its keys one after another. */
static bool
keep_as_recurring(memo *m, memo_entry *entry)
{
	size_t size = MemoryContextMemAllocated(entry->context, false);
	int hash = (int) hash_bytes((uint8 *) entry->key, Min(entry->key_size, HASHED_BYTES));

	/* What is small is quickly made again. */
	if (size <= BLCKSZ)
		return false;
	if (!list_member_int(m->seen, hash))
	{
		if (list_length(m->seen) < MAX_SEEN)
			m->seen = lappend_int(m->seen, hash);
		return false;
	}
	if (!statement_borrow(size))
		return false;
	entry->borrowed = size;
	m->recurring = lappend(m->recurring, entry);
	return true;
}

Datum
memo_keep(FunctionCallInfo fcinfo, ue_bytes key, Datum result)
{
	FmgrInfo *call = fcinfo->flinfo;

	if (call->fn_extra == NULL)
		call->fn_extra = MemoryContextAllocZero(call->fn_mcxt, sizeof(memo));

	memo *m = call->fn_extra;
	memo_entry *entry = make_entry(key, result);

	forget_earlier_statements(m);

	MemoryContext caller = MemoryContextSwitchTo(call->fn_mcxt);
	bool recurring = keep_as_recurring(m, entry);

	MemoryContextSwitchTo(caller);
	if (!recurring && m->last != NULL)
		let_go(m->last);
	if (!recurring)
		m->last = entry;
	/* It moves under the call site only now that nothing can fail. */
	MemoryContextSetParent(entry->context, call->fn_mcxt);
	return entry->result;
}
