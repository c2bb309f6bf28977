#include "statement.h"

#include <malloc.h>
#include <openssl/crypto.h>

#include "access/xact.h"
#include "common/hashfn.h"
#include "common/pg_prng.h"
#include "utils/memutils.h"

/* No function takes more keys than this at once. */
#define ALWAYS_KEPT 2

/* The most that a decryptor keeps, for all its keys together. */
#define DECRYPTOR_BYTES ((size_t) 64 << 20)
/* A statement may have a key for each of thousands of tenants. */
#define BUCKETS 1024
/* An object's first bytes, which name its key and are no secret. */
#define NAME_BYTES 33

typedef struct slot
{
	dlist_node node;
	dlist_node among_names;
	dlist_node among_places;
	ue_kind kind; /* UE_KIND_ANY while it is incomplete */
	uint64 toast_place;
	size_t memory;
	/* For secret keys: */
	statement_keys keys;
	void *binary;
	size_t binary_size;
	Datum public_key;
	Datum writer_key;
	/* For a public key or a token: */
	cache_entry *pinned;
	ue_encryptor *encryptor;
	ue_updater *updater;
} slot;

int statement_cache_size_kb = 768 * 1024;

/* The most recently used comes first. */
static dlist_head slots = DLIST_STATIC_INIT(slots);
static dlist_head by_name[BUCKETS];
static dlist_head by_place[BUCKETS];
static int n_slots;
static size_t slot_memory;
static size_t lent_memory;
static bool dropped_any;
static uint64 last_serial;
static bool watching_message;

static void
discard(slot *s)
{
	dlist_delete(&s->node);
	dlist_delete(&s->among_names);
	dlist_delete(&s->among_places);
	n_slots--;
	slot_memory -= s->memory;
	ue_decryptor_free(s->keys.decryptor);
	ue_keyset_free(s->keys.set);
	OPENSSL_clear_free(s->binary, s->binary_size);
	if (s->public_key != 0)
		datum_destroy(s->public_key);
	if (s->writer_key != 0)
		datum_destroy(s->writer_key);
	ue_encryptor_free(s->encryptor);
	ue_updater_free(s->updater);
	if (s->pinned != NULL)
		cache_unpin(s->pinned);
	pfree(s);
}

/* glibc would keep all that was freed below the entries that stay in the session's cache. */
static void
return_free_memory(void)
{
#ifdef __GLIBC__
	(void) malloc_trim(0);
#endif
}

static void
discard_all(void)
{
	bool took_much =
		dropped_any || (slot_memory > (size_t) cache_size_kb * 1024 && n_slots > ALWAYS_KEPT);

	while (!dlist_is_empty(&slots))
		discard(dlist_tail_element(slot, node, &slots));
	if (took_much)
		return_free_memory();
	dropped_any = false;
}

static void
at_message_end(void *unused)
{
	watching_message = false;
	discard_all();
}

static void
at_transaction_end(XactEvent event, void *unused)
{
	discard_all();
}

void
statement_init(void)
{
	RegisterXactCallback(at_transaction_end, NULL);
}

/* A backend resets MessageContext before it answers ReadyForQuery.  Workers have none. */
static void
watch_message(void)
{
	static MemoryContextCallback callback = {.func = at_message_end};

	if (MessageContext != NULL && !watching_message)
		MemoryContextRegisterResetCallback(MessageContext, &callback);
	watching_message = true;
}

static size_t
memory_limit(void)
{
	return (size_t) Max(statement_cache_size_kb, cache_size_kb) * 1024;
}

bool
statement_borrow(size_t size)
{
	if (lent_memory + size > memory_limit() / 4 * 3)
		return false;
	lent_memory += size;
	return true;
}

void
statement_give_back(size_t size)
{
	lent_memory -= size;
}

/*
 * Victims are drawn by lot.  Where rows go round more keys than fit, the one unused for longest is
 * always the next to be needed.
 */
static void
charge(slot *s, size_t memory)
{
	s->memory += memory;
	slot_memory += memory;
	while (slot_memory + lent_memory > memory_limit() && n_slots > ALWAYS_KEPT)
	{
		uint64 place = pg_prng_uint64_range(&pg_global_prng_state, ALWAYS_KEPT, n_slots - 1);
		dlist_node *victim = dlist_head_node(&slots);

		while (place-- > 0)
			victim = dlist_next_node(&slots, victim);
		discard(dlist_container(slot, node, victim));
		dropped_any = true;
	}
}

static dlist_head *
bucket_of_name(ue_bytes object)
{
	return &by_name[hash_bytes(object.data, (int) Min(object.size, NAME_BYTES)) % BUCKETS];
}

static dlist_head *
bucket_of_place(uint64 place)
{
	return &by_place[murmurhash32((uint32) place) % BUCKETS];
}

/* NULL if memory is out: the caller may have a secret to wipe before it throws. */
static slot *
add_slot(ue_bytes object)
{
	slot *s = MemoryContextAllocExtended(TopMemoryContext, sizeof *s,
										 MCXT_ALLOC_ZERO | MCXT_ALLOC_NO_OOM);

	if (s != NULL)
	{
		watch_message();
		dlist_push_head(&slots, &s->node);
		dlist_push_head(bucket_of_name(object), &s->among_names);
		dlist_push_head(bucket_of_place(0), &s->among_places);
		n_slots++;
	}
	return s;
}

typedef bool (*slot_test)(const slot *s, ue_bytes wanted);

static slot *
find_by_content(ue_kind kind, slot_test matches, ue_bytes wanted)
{
	dlist_iter iterator;

	dlist_foreach (iterator, bucket_of_name(wanted))
	{
		slot *s = dlist_container(slot, among_names, iterator.cur);

		if (s->kind == kind && matches(s, wanted))
			return s;
	}
	return NULL;
}

static slot *
find_by_place(ue_kind kind, uint64 place)
{
	dlist_iter iterator;

	dlist_foreach (iterator, bucket_of_place(place))
	{
		slot *s = dlist_container(slot, among_places, iterator.cur);

		if (s->kind == kind && s->toast_place == place)
			return s;
	}
	return NULL;
}

static bool
has_head(const slot *s, ue_bytes head)
{
	return memcmp(s->pinned->head.bytes, head.data, UE_HEAD_BYTES) == 0;
}

/* By the whole content: a key's name is public, and must not get anyone the key. */
static bool
has_keys(const slot *s, ue_bytes binary)
{
	return s->binary_size == binary.size && CRYPTO_memcmp(s->binary, binary.data, binary.size) == 0;
}

static size_t
decryptor_memory(const ue_keyset *keys)
{
	size_t memory = 0;

	for (size_t i = 0; i < ue_keyset_count(keys) && memory < DECRYPTOR_BYTES; i++)
		memory +=
			ue_suite_memory(ue_secret_key_name(ue_keyset_at(keys, i))->suite, UE_KIND_SECRET_KEY);
	return Min(memory, DECRYPTOR_BYTES);
}

static ue_result
load_keys(slot *s, ue_bytes binary)
{
	ue_result result = ue_keyset_load(&s->keys.set, binary);

	if (result != UE_OK)
		return result;
	s->keys.serial = ++last_serial;
	/* Without this copy the slot would only fail to be found again. */
	s->binary = OPENSSL_memdup(binary.data, binary.size);
	s->binary_size = s->binary == NULL ? 0 : binary.size;
	charge(s, 2 * binary.size + decryptor_memory(s->keys.set));
	return ue_decryptor_new(&s->keys.decryptor, s->keys.set);
}

static slot *
slot_for_keys(Datum datum)
{
	ue_bytes binary = datum_bytes(datum);
	slot *s = find_by_content(UE_KIND_SECRET_KEY, has_keys, binary);
	ue_result result = UE_OK;

	if (s == NULL && (s = add_slot(binary)) != NULL)
		result = load_keys(s, binary);
	wipe_copy(binary, datum);
	require_memory(s != NULL);
	check(result);
	return s;
}

static slot *
slot_for_expanded(Datum datum, ue_kind kind)
{
	object_head head = datum_head(datum);
	slot *s = find_by_content(kind, has_head, head_bytes(&head));

	if (s != NULL)
		return s;
	s = add_slot(head_bytes(&head));
	require_memory(s != NULL);
	s->pinned = cache_pin(datum, kind);
	charge(s, s->pinned->memory + ue_suite_memory(s->pinned->info.key.suite, kind));
	check(kind == UE_KIND_TOKEN ? ue_updater_new(&s->updater, s->pinned->token)
								: ue_encryptor_new(&s->encryptor, s->pinned->public_key));
	return s;
}

static slot *
slot_for(Datum datum, ue_kind kind)
{
	uint64 place = datum_toast_place(datum);
	slot *s = place == 0 ? NULL : find_by_place(kind, place);

	if (s == NULL)
		s = kind == UE_KIND_SECRET_KEY ? slot_for_keys(datum) : slot_for_expanded(datum, kind);
	s->kind = kind;
	s->toast_place = place;
	dlist_delete(&s->among_places);
	dlist_push_head(bucket_of_place(place), &s->among_places);
	dlist_move_head(&slots, &s->node);
	return s;
}

const statement_keys *
keys_for(Datum secret_keys)
{
	return &slot_for(secret_keys, UE_KIND_SECRET_KEY)->keys;
}

Datum
public_key_for(Datum secret_keys, ue_kind kind)
{
	slot *s = slot_for(secret_keys, UE_KIND_SECRET_KEY);
	Datum *kept = kind == UE_KIND_WRITER_KEY ? &s->writer_key : &s->public_key;
	const ue_secret_key *newest;
	ue_buffer made;

	if (*kept == 0)
	{
		check(ue_keyset_newest(&newest, s->keys.set));
		check((kind == UE_KIND_WRITER_KEY ? ue_writer_key : ue_pubkey)(&made, newest));

		MemoryContext caller = MemoryContextSwitchTo(TopMemoryContext);

		*kept = datum_from_buffer(&made);
		MemoryContextSwitchTo(caller);
		charge(s, VARSIZE(DatumGetPointer(*kept)));
	}
	return *kept;
}

ue_encryptor *
encryptor_for(Datum public_key)
{
	return slot_for(public_key, UE_KIND_PUBLIC_KEY)->encryptor;
}

statement_token
token_for(Datum token)
{
	const slot *s = slot_for(token, UE_KIND_TOKEN);

	return (statement_token){&s->pinned->head, &s->pinned->info, s->pinned->token, s->updater};
}
