/* KeyGen: everything in a key but its chain follows from its 32-byte seed. */
#include "keys.h"
#include "integrity.h"
#include "keyset.h"
#include "mac.h"
#include "secret_key.h"

ue_result
open_secret_matrix(generator *secret, const ue_secret_key *key)
{
	return generator_open(secret, "ue1 key S", ONE_SUITE(key->name.suite),
						  PARTS({key->seed, SEED_BYTES}));
}

/* The seed of A lies just before the rows. */
static ue_result
open_matrix_a(generator *uniform, ue_suite suite, const uint8_t *rows)
{
	return generator_open(uniform, "ue1 key A", ONE_SUITE(suite),
						  PARTS({rows - SEED_BYTES, SEED_BYTES}));
}

ue_result
open_key_samples(stored_samples *samples, const uint8_t *key, const ue_key_name *name)
{
	samples->rows = key + public_key_layout(name).rows_at;
	return open_matrix_a(&samples->uniform, name->suite, samples->rows);
}

void
close_sources(sample_sources *sources)
{
	generator_close(&sources->uniform);
	generator_close(&sources->secret);
	generator_close(&sources->errors);
}

/* B = A.S + E */
static ue_result
write_rows(uint8_t *rows, sample_sources *sources, const ue_secret_key *key)
{
	ue_suite suite = key->name.suite;
	parts seed = PARTS({key->seed, SEED_BYTES});

	TRY(derive(rows - SEED_BYTES, "ue1 key A seed", ONE_SUITE(suite), seed));
	/* It is part of the public key. */
	DECLASSIFY(rows - SEED_BYTES, SEED_BYTES);
	TRY(open_matrix_a(&sources->uniform, suite, rows));
	TRY(generator_open(&sources->errors, "ue1 key E", ONE_SUITE(suite), seed));
	TRY(open_secret_matrix(&sources->secret, key));
	TRY(family_of(suite)->write_key_rows(rows, suite, sources));
	/* So are they. */
	DECLASSIFY(rows, family_of(suite)->key_rows_size(suite));
	return UE_OK;
}

static ue_result
write_mac_parts(uint8_t *out, const layout *l, const ue_secret_key *key)
{
	uint8_t mac_key[MAC_KEY_BYTES];
	ue_result result = derive_mac_key(mac_key, key);

	if (result == UE_OK)
		result = hash_mac_key(((stored_key_with_mac *) out)->mac_hash, key->name.suite, mac_key);
	if (result == UE_OK && l->info.kind == UE_KIND_WRITER_KEY)
		memcpy(out + l->mac_keys_at, mac_key, MAC_KEY_BYTES);
	ue_wipe(mac_key, sizeof mac_key);
	return result;
}

/* The id in key's name is not used: the result carries the true one. */
static ue_result
compute_public_key(ue_buffer *out, layout l, const ue_secret_key *key)
{
	sample_sources sources = {0};

	TRY(buffer_allocate(out, l.info.size));
	write_header(out->data, &l);

	ue_result result = write_rows(out->data + l.rows_at, &sources, key);

	close_sources(&sources);
	if (result == UE_OK && ue_authenticates(key->name.suite))
		result = write_mac_parts(out->data, &l, key);
	if (result == UE_OK)
		result = public_key_finish((stored_public_key *) out->data, &l);
	return buffer_keep_if_ok(out, result);
}

static ue_result
checked_public_key(ue_buffer *out, layout l, const ue_secret_key *key)
{
	TRY(compute_public_key(out, l, key));
	if (memcmp(((const stored_prefix *) out->data)->key.id, key->name.id, UE_KEY_ID_BYTES) == 0)
		return UE_OK;
	ue_buffer_free(out);
	return FAIL(UE_ERR_DAMAGED, "the secret key is damaged: its seed does not give %s",
				ue_key_to_text(&key->name).phrase);
}

ue_result
ue_pubkey(ue_buffer *public_key, const ue_secret_key *key)
{
	return checked_public_key(public_key, public_key_layout(&key->name), key);
}

ue_result
ue_writer_key(ue_buffer *writer_key, const ue_secret_key *key)
{
	return checked_public_key(writer_key, writer_key_layout(&key->name), key);
}

/* A secret key stores its id, so that decryption finds it without computing B. */
static ue_result
find_id(ue_key_name *name, const uint8_t *seed)
{
	ue_buffer public_key;

	TRY(compute_public_key(&public_key, public_key_layout(name),
						   &(ue_secret_key){.name = *name, .seed = seed}));
	memcpy(name->id, ((const stored_public_key *) public_key.data)->prefix.key.id, sizeof name->id);
	ue_buffer_free(&public_key);
	return UE_OK;
}

static ue_result
write_key(ue_buffer *out, ue_key_name name, chain inherited, bool adds_link)
{
	size_t length = inherited.length + adds_link;

	TRY(suite_check(name.suite));
	if (length > 1 + UE_MAX_TAG_STEPS)
		return FAIL(UE_ERR_TOO_LARGE,
					"the keyring's tags have changed %d times, which is the limit",
					UE_MAX_TAG_STEPS);

	layout l = secret_key_layout(&name, length);

	TRY(buffer_allocate(out, l.info.size));

	/* All versions start alike. */
	stored_searchable_key *key = (stored_searchable_key *) out->data;

	TRY(random_secret(key->seed, SEED_BYTES));
	TRY(find_id(&l.info.key, key->seed));
	write_header(key, &l);
	if (inherited.length > 0)
		memcpy(key->links, inherited.links, inherited.length * LINK_BYTES);
	if (adds_link)
		TRY(random_secret(key->links + inherited.length * LINK_BYTES, LINK_BYTES));
	return secret_key_finish(out->data, out->size);
}

/* Nothing turns the MAC off. */
static ue_suite
suite_after(ue_suite before, ue_suite wanted)
{
	return without_mac(wanted) == UE_SUITE_DEFAULT ? before | wanted
												   : wanted | (before & UE_SUITE_AUTHENTICATED);
}

static ue_result
first_key(ue_buffer *key, ue_suite suite, bool is_searchable)
{
	ue_key_name name = {.suite = suite_after(UE_SUITE_128_AES, suite)};

	*key = (ue_buffer){0};
	TRY(random_secret(name.keyring, sizeof name.keyring));
	/* A keyring's id is public. */
	DECLASSIFY(name.keyring, sizeof name.keyring);
	return buffer_keep_if_ok(key, write_key(key, name, (chain){0}, is_searchable));
}

ue_result
ue_keygen(ue_buffer *key, ue_suite suite)
{
	return first_key(key, suite, false);
}

ue_result
ue_keygen_searchable(ue_buffer *key, ue_suite suite)
{
	return first_key(key, suite, true);
}

static ue_result
key_after(ue_buffer *key, ue_key_name name, ue_suite suite, chain inherited, bool adds_link)
{
	if (name.epoch == UINT32_MAX)
		return FAIL(UE_ERR_TOO_LARGE, "the keyring is at its last epoch, %u", name.epoch);
	name.epoch++;
	name.suite = suite_after(name.suite, suite);
	return buffer_keep_if_ok(key, write_key(key, name, inherited, adds_link));
}

ue_result
ue_next_key(ue_buffer *key, const ue_secret_key *current, ue_suite suite)
{
	*key = (ue_buffer){0};
	return key_after(key, current->name, suite, current->chain, false);
}

ue_result
ue_keyset_next_key(ue_buffer *key, const ue_keyset *keys, ue_suite suite, unsigned flags)
{
	size_t count = ue_keyset_count(keys);
	chain longest = {0};
	bool diverge = false;

	*key = (ue_buffer){0};
	TRY(keyset_check_one_keyring(keys));
	for (size_t i = 0; i < count; i++)
		if (ue_keyset_at(keys, i)->chain.length >= longest.length)
			longest = ue_keyset_at(keys, i)->chain;
	for (size_t i = 0; i < count; i++)
	{
		diverge = diverge || !chain_extends(longest, ue_keyset_at(keys, i)->chain);
		suite |= ue_keyset_at(keys, i)->name.suite & UE_SUITE_AUTHENTICATED;
	}
	if ((flags & ~(UE_NEXT_SEARCH | UE_NEXT_NEW_TAGS)) != 0)
		return FAIL(UE_ERR_ARGUMENT, "unknown flag");
	if (flags == UE_NEXT_NEW_TAGS && longest.length == 0)
		return FAIL(UE_ERR_ARGUMENT, "the keyring is not searchable, so it has no tags to change");
	return key_after(key, ue_keyset_at(keys, count - 1)->name, suite, longest,
					 longest.length == 0 ? flags != 0 : diverge || (flags & UE_NEXT_NEW_TAGS) != 0);
}

static ue_result
expand_public_key(ue_public_key *key, const uint8_t *stored, const layout *l)
{
	const ue_key_name *name = &l->info.key;
	stored_samples samples;
	ue_result result = open_key_samples(&samples, stored, name);

	key->name = *name;
	key->can_encrypt = l->info.kind == writer_key_layout(name).info.kind;
	memcpy(key->mac_key, stored + l->mac_keys_at, l->info.size - l->mac_keys_at);
	CLASSIFY(key->mac_key, MAC_KEY_BYTES);
	if (result == UE_OK)
		result = family_of(name->suite)->expand_key(&key->matrix, name->suite, &samples);
	generator_close(&samples.uniform);
	return result;
}

ue_result
ue_public_key_load(ue_public_key **key, ue_bytes binary)
{
	layout l;

	*key = NULL;
	TRY(ue_validate(UE_KIND_PUBLIC_KEY, binary));
	TRY(read_header(&l, UE_KIND_PUBLIC_KEY, binary));

	ue_public_key *loaded = allocate_zeroed(sizeof *loaded);
	ue_result result =
		loaded == NULL ? OUT_OF_MEMORY() : expand_public_key(loaded, binary.data, &l);

	if (result == UE_OK)
		*key = loaded;
	else
		ue_public_key_free(loaded);
	return result;
}

size_t
ue_public_key_memory(const ue_public_key *key)
{
	return key->matrix.memory;
}

void
ue_public_key_free(ue_public_key *key)
{
	if (key == NULL || !is_last_to_let_go(&key->borrowers))
		return;
	family_of(key->name.suite)->free_expanded(key->matrix.data);
	release(key);
}
