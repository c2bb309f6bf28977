#include "count.h"

#include "access/xact.h"

#include "access.h"
#include "base/execute.h"
#include "base/hash.h"
#include "base/transaction.h"
#include "catalog/oldest_keys.h"
#include "catalog/owners.h"
#include "catalog/timescale.h"

#define OUTDATED "The table was created, dropped, altered or moved after the snapshot was taken."
#define MAX_SNAPSHOTS 3

typedef struct counter
{
	tally tally;
	List *owned_keyrings;
	List *compressed_chunks; /* as the snapshot shows them */
	/* The table at hand. */
	table_count *count;
	bool outdated;
} counter;

void
tally_add(tally *t, const key_count *found)
{
	bool known;
	key_count *count = hash_search(t->keys, found, HASH_ENTER, &known);

	if (!known)
	{
		*count = *found;
		return;
	}
	count->n_values += found->n_values;
	count->n_spent += found->n_spent;
	count->n_tags_refused += found->n_tags_refused;
	count->n_envelopes += found->n_envelopes;
	count->n_rotated_envelopes += found->n_rotated_envelopes;
	count->updates_left = Min(count->updates_left, found->updates_left);
	count->first_block = Min(count->first_block, found->first_block);
	count->end_block = Max(count->end_block, found->end_block);
}

static int
compare_keys(const ListCell *a, const ListCell *b)
{
	const key_count *left = lfirst(a);
	const key_count *right = lfirst(b);
	int order = left->column - right->column;

	if (order == 0)
		order = memcmp(left->key.keyring, right->key.keyring, UE_KEYRING_BYTES);
	if (order == 0)
		order = (left->key.epoch > right->key.epoch) - (left->key.epoch < right->key.epoch);
	return order != 0 ? order : memcmp(left->key.id, right->key.id, UE_KEY_ID_BYTES);
}

static void
count_rows(counter *c)
{
	/* Up to the key's end, a key_count has no padding. */
	size_t key_size = offsetof(key_count, key) + sizeof(ue_key_name);
	HASH_SEQ_STATUS entries;
	const key_count *entry;

	c->tally.keys = hash_create_here("ue count", key_size, sizeof(key_count));
	c->outdated = !c->count->table->storage->count(c->count->table, &c->tally);
	hash_seq_init(&entries, c->tally.keys);
	while ((entry = hash_seq_search(&entries)) != NULL)
		if (!bms_is_member(entry->column, c->count->closed_columns) ||
			keyring_is_among(&entry->key, c->owned_keyrings))
			c->count->keys =
				lappend(c->count->keys, memcpy(palloc(sizeof *entry), entry, sizeof *entry));
	list_sort(c->count->keys, compare_keys);
	hash_destroy(c->tally.keys);
}

static void
lock_and_count(void *argument)
{
	counter *c = argument;
	table_count *count = c->count;
	const encrypted_table *table =
		lock_encrypted_table(c->tally.request->schema, count->table->oid, AccessShareLock);

	c->outdated = table == NULL || table->columns == NIL;
	if (c->outdated)
		return;
	count->table = table;
	count->owned_keyrings = c->owned_keyrings;
	count->unknown =
		list_member_oid(c->compressed_chunks, table->oid) ? COMPRESSED_CHUNK : read_obstacle(table);
	for (int i = 0; i < list_length(table->columns); i++)
		if (!caller_may_count(table, column_at(table, i)))
			count->closed_columns = bms_add_member(count->closed_columns, i);
	if (count->unknown == NULL &&
		(c->owned_keyrings != NIL ||
		 bms_num_members(count->closed_columns) < list_length(table->columns)))
		count_rows(c);
	c->outdated = c->outdated || !snapshot_can_read(c->tally.snapshot, table);
}

static void
count_table(counter *c, table_count *count)
{
	c->count = count;
	c->outdated = false;

	ErrorData *error = subxact_read(lock_and_count, c);

	if (c->outdated)
		*count = (table_count){count->table, .unknown = OUTDATED, .worth_retrying = true};
	if (error == NULL)
		return;
	if (error_is_cancel(error))
		ReThrowError(error);
	*count = (table_count){count->table, .unknown = error_summary(error), .met_error = true,
						   .worth_retrying = error_is_transient(error)};
	/* The rest of the context may quote the caller's statement. */
	if (error->context != NULL && strncmp(error->context, "row (", strlen("row (")) == 0)
		count->unknown = psprintf("%.*s: %s", (int) strcspn(error->context, "\n"), error->context,
								  count->unknown);
}

static int
compare_oids(const ListCell *a, const ListCell *b)
{
	Oid left = ((const encrypted_table *) lfirst(a))->oid;
	Oid right = ((const encrypted_table *) lfirst(b))->oid;

	return (left > right) - (left < right);
}

/* A fence is not validated on what is compressed, so such a chunk is never skipped. */
static bool
is_skipped(const counter *c, const encrypted_table *table)
{
	return c->tally.request->skips != NULL && !list_member_oid(c->compressed_chunks, table->oid) &&
		   c->tally.request->skips(table, c->tally.request->argument);
}

/* Those of then and now, since rows may have gone from one that is dropped to one that is new. */
static List *
tables_to_count(const counter *c)
{
	const count_request *request = c->tally.request;
	List *tables = list_encrypted_tables(request->schema, request->chosen, c->tally.snapshot);
	List *counts = NIL;
	Oid previous = InvalidOid;

	tables = list_concat(
		tables, list_encrypted_tables(request->schema, request->chosen, GetLatestSnapshot()));
	list_sort(tables, compare_oids);
	foreach_ptr (const encrypted_table, table, tables)
	{
		bool is_repeat = table->oid == previous;

		previous = table->oid;
		if (is_repeat || table->kind == RELKIND_PARTITIONED_TABLE || is_skipped(c, table))
			continue;
		counts = lappend(counts, palloc0(sizeof(table_count)));
		((table_count *) llast(counts))->table = table;
	}
	return counts;
}

static int
compare_sizes(const ListCell *a, const ListCell *b)
{
	int32 left = ((const table_count *) lfirst(a))->table->estimated_blocks;
	int32 right = ((const table_count *) lfirst(b))->table->estimated_blocks;

	return (left > right) - (left < right);
}

/* Returns false if it gave up on the snapshot. */
static bool
count_tables(counter *c, const List *counts, bool may_give_up)
{
	List *in_order = list_copy(counts);

	/* The small ones are those that get truncated and dropped, so they go first. */
	list_sort(in_order, compare_sizes);
	foreach_ptr (table_count, count, in_order)
	{
		count_table(c, count);
		if (c->outdated && may_give_up)
			return false;
	}
	return true;
}

List *
count_values(const count_request *request)
{
	counter c = {{request, RegisterSnapshot(current_snapshot())}, owned_keyrings(request->schema)};

	for (int snapshots = 1;; snapshots++)
	{
		c.compressed_chunks = timescale_compressed_chunks(c.tally.snapshot);

		List *counts = tables_to_count(&c);
		bool done =
			count_tables(&c, counts, snapshots < MAX_SNAPSHOTS && !IsolationUsesXactSnapshot());

		UnregisterSnapshot(c.tally.snapshot);
		if (done)
			return counts;
		c.tally.snapshot = RegisterSnapshot(GetTransactionSnapshot());
	}
}

const char *
why_count_is_unknown(const table_count *count)
{
	return psprintf("%s%s%s", count->met_error ? "Reading it failed: " : "", count->unknown,
					count->worth_retrying ? " Try again in a new transaction."
					: count->met_error    ? " Mend that, and try again."
										  : "");
}

bool
count_shows_keyring(const table_count *count, const ue_key_name *key)
{
	return count->closed_columns == NULL || keyring_is_among(key, count->owned_keyrings);
}

event_counts
count_for_history(const List *counts, const ue_key_name *key)
{
	event_counts total = {.rotated = UNKNOWN_COUNT};

	foreach_ptr (const table_count, count, counts)
	{
		if (count->unknown != NULL || !count_shows_keyring(count, key))
			return NO_COUNTS;
		foreach_ptr (const key_count, found, count->keys)
		{
			total.n_values += key_is_exactly(&found->key, key) ? found->n_values : 0;
			total.remaining += key_is_retired_by(&found->key, key) ? found->n_values : 0;
		}
	}
	return total;
}
