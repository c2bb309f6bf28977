#include "statement.h"

#include <openssl/crypto.h>

#include "access/xact.h"
#include "utils/memutils.h"

/* Enough for a row with a key of its own in each of many columns. */
#define SLOTS 16

typedef struct slot
{
	ue_kind kind; /* UE_KIND_ANY while it is empty or incomplete */
	uint64 last_use;
	uint64 toast_place;
	/* For secret keys: */
	statement_keys keys;
	void *binary;
	size_t binary_size;
	ue_buffer public_key;
	/* For a public key or a token: */
	cache_entry *pinned;
	ue_encryptor *encryptor;
	ue_updater *updater;
} slot;

static slot slots[SLOTS];
static uint64 uses;
static bool any_filled;
static bool watching_message;

static void
empty(slot *s)
{
	ue_decryptor_free(s->keys.decryptor);
	ue_keyset_free(s->keys.set);
	OPENSSL_clear_free(s->binary, s->binary_size);
	ue_buffer_free(&s->public_key);
	ue_encryptor_free(s->encryptor);
	ue_updater_free(s->updater);
	if (s->pinned != NULL)
		cache_unpin(s->pinned);
	*s = (slot){0};
}

static void
empty_all(void)
{
	for (int i = 0; any_filled && i < SLOTS; i++)
		empty(&slots[i]);
	any_filled = false;
}

static void
at_message_end(void *unused)
{
	watching_message = false;
	empty_all();
}

static void
at_transaction_end(XactEvent event, void *unused)
{
	empty_all();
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

static slot *
vacate_oldest(void)
{
	slot *oldest = &slots[0];

	for (int i = 1; i < SLOTS; i++)
		if (slots[i].last_use < oldest->last_use)
			oldest = &slots[i];
	empty(oldest);
	watch_message();
	any_filled = true;
	return oldest;
}

static ue_result
load_keys(slot *s, ue_bytes binary)
{
	ue_result result = ue_keyset_load(&s->keys.set, binary);

	s->keys.serial = ++uses;
	/* Without this copy the slot would only fail to be found again. */
	s->binary = OPENSSL_memdup(binary.data, binary.size);
	s->binary_size = s->binary == NULL ? 0 : binary.size;
	return result == UE_OK ? ue_decryptor_new(&s->keys.decryptor, s->keys.set) : result;
}

/* By the whole content: a key's name is public, and must not get anyone the key. */
static slot *
slot_for_keys(Datum datum)
{
	ue_bytes binary = datum_bytes(datum);
	ue_result result = UE_OK;
	slot *found = NULL;

	for (int i = 0; i < SLOTS && found == NULL; i++)
		if (slots[i].kind == UE_KIND_SECRET_KEY && slots[i].binary_size == binary.size &&
			CRYPTO_memcmp(slots[i].binary, binary.data, binary.size) == 0)
			found = &slots[i];
	if (found == NULL)
	{
		found = vacate_oldest();
		result = load_keys(found, binary);
	}
	wipe_copy(binary, datum);
	check(result);
	return found;
}

static slot *
slot_for_expanded(Datum datum, ue_kind kind)
{
	object_head head = datum_head(datum);

	for (int i = 0; i < SLOTS; i++)
		if (slots[i].kind == kind &&
			memcmp(slots[i].pinned->head.bytes, head.bytes, UE_HEAD_BYTES) == 0)
			return &slots[i];

	slot *s = vacate_oldest();

	s->pinned = cache_pin(datum, kind);
	check(kind == UE_KIND_TOKEN ? ue_updater_new(&s->updater, s->pinned->token)
								: ue_encryptor_new(&s->encryptor, s->pinned->public_key));
	return s;
}

static slot *
slot_for(Datum datum, ue_kind kind)
{
	uint64 place = datum_toast_place(datum);
	slot *found = NULL;

	for (int i = 0; i < SLOTS && place != 0; i++)
		if (slots[i].kind == kind && slots[i].toast_place == place)
			found = &slots[i];
	if (found == NULL)
		found = kind == UE_KIND_SECRET_KEY ? slot_for_keys(datum) : slot_for_expanded(datum, kind);
	found->kind = kind;
	found->toast_place = place;
	found->last_use = ++uses;
	return found;
}

const statement_keys *
keys_for(Datum secret_keys)
{
	return &slot_for(secret_keys, UE_KIND_SECRET_KEY)->keys;
}

ue_bytes
public_key_for(Datum secret_keys)
{
	slot *s = slot_for(secret_keys, UE_KIND_SECRET_KEY);
	const ue_secret_key *newest;

	if (s->public_key.data == NULL)
	{
		check(ue_keyset_newest(&newest, s->keys.set));
		check(ue_pubkey(&s->public_key, newest));
	}
	return ue_view(s->public_key);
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

	return (statement_token){s->pinned->token, s->updater};
}
