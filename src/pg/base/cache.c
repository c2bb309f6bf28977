#include "cache.h"

#include "utils/memutils.h"

int cache_size_kb = 64 * 1024;

/* The most recently used comes first. */
static dlist_head entries = DLIST_STATIC_INIT(entries);
static size_t total_memory;

static cache_entry *
find(const object_head *head)
{
	dlist_iter iterator;

	dlist_foreach (iterator, &entries)
	{
		cache_entry *entry = dlist_container(cache_entry, node, iterator.cur);

		if (memcmp(entry->head.bytes, head->bytes, UE_HEAD_BYTES) == 0)
			return entry;
	}
	return NULL;
}

static cache_entry *
load(Datum object, ue_kind kind, const object_head *head)
{
	ue_info info = datum_info(object, kind);
	struct varlena *whole = PG_DETOAST_DATUM_PACKED(object);
	ue_bytes bytes = datum_bytes(PointerGetDatum(whole));
	cache_entry *entry = MemoryContextAllocZero(TopMemoryContext, sizeof *entry);
	ue_result result = kind == UE_KIND_TOKEN ? ue_token_load(&entry->token, bytes)
											 : ue_public_key_load(&entry->public_key, bytes);

	if (PointerGetDatum(whole) != object)
		datum_destroy(PointerGetDatum(whole));
	if (result != UE_OK)
	{
		pfree(entry);
		check(result);
		pg_unreachable();
	}
	entry->head = *head;
	entry->info = info;
	entry->memory = kind == UE_KIND_TOKEN ? ue_token_memory(entry->token)
										  : ue_public_key_memory(entry->public_key);
	total_memory += entry->memory;
	dlist_push_head(&entries, &entry->node);
	return entry;
}

cache_entry *
cache_pin(Datum object, ue_kind kind)
{
	object_head head = datum_head(object);
	cache_entry *entry = find(&head);

	if (entry == NULL)
		entry = load(object, kind, &head);
	dlist_move_head(&entries, &entry->node);
	entry->pins++;
	cache_shrink_to(cache_size_kb);
	return entry;
}

static void
drop(cache_entry *entry)
{
	dlist_delete(&entry->node);
	total_memory -= entry->memory;
	ue_public_key_free(entry->public_key);
	ue_token_free(entry->token);
	pfree(entry);
}

void
cache_unpin(cache_entry *entry)
{
	if (--entry->pins == 0 && ue_has_mac_keys(&entry->info))
		drop(entry);
	cache_shrink_to(cache_size_kb);
}

void
cache_shrink_to(int size_kb)
{
	dlist_node *node = entries.head.prev;

	while (node != &entries.head && total_memory > (size_t) size_kb * 1024)
	{
		cache_entry *entry = dlist_container(cache_entry, node, node);

		node = node->prev;
		if (entry->pins == 0)
			drop(entry);
	}
}
