/* Sets of secret keys, and which key of a set an operation takes. */
#include <stdlib.h>

#include "keyset.h"
#include "secret_key.h"
#include "sharing.h"

struct ue_keyset
{
	size_t count;
	borrowers borrowers;
	uint8_t *binary;
	ue_secret_key keys[];
};

static int
compare_names(const ue_key_name *a, const ue_key_name *b)
{
	int order = memcmp(a->keyring, b->keyring, sizeof a->keyring);

	if (order == 0)
		order = (a->epoch > b->epoch) - (a->epoch < b->epoch);
	if (order == 0)
		order = memcmp(a->id, b->id, sizeof a->id);
	return order != 0 ? order : (int) a->suite - (int) b->suite;
}

static int
compare_name_with_key(const void *name, const void *key)
{
	return compare_names(name, &((const ue_secret_key *) key)->name);
}

static int
compare_keys(const void *a, const void *b)
{
	return compare_name_with_key(&((const ue_secret_key *) a)->name, b);
}

static ue_bytes
after(ue_bytes bytes, size_t skipped)
{
	skipped = min_size(skipped, bytes.size);
	return (ue_bytes){(const uint8_t *) bytes.data + skipped, bytes.size - skipped};
}

static ue_result
count_keys(size_t *listed, ue_bytes binary)
{
	ue_info info;

	*listed = 0;
	do
	{
		TRY(ue_inspect(&info, UE_KIND_SECRET_KEY, binary));
		binary = after(binary, info.size);
		++*listed;
	} while (binary.size > 0);
	if (*listed > UE_MAX_KEYS)
		return FAIL(UE_ERR_TOO_LARGE, "there are %zu secret keys, and the limit is %d", *listed,
					UE_MAX_KEYS);
	return UE_OK;
}

static ue_result
read_keys(ue_keyset *set, ue_bytes binary, size_t listed)
{
	set->binary = allocate(binary.size);
	if (set->binary == NULL)
		return OUT_OF_MEMORY();
	binary.data = memcpy(set->binary, binary.data, binary.size);
	for (size_t i = 0; i < listed; i++)
	{
		TRY(secret_key_read(&set->keys[i], binary));
		binary = after(binary, set->keys[i].binary.size);
	}
	qsort(set->keys, listed, sizeof *set->keys, compare_keys);
	for (size_t i = 0; i < listed; i++)
	{
		const ue_secret_key *key = &set->keys[i];
		const ue_secret_key *previous = set->count > 0 ? &set->keys[set->count - 1] : NULL;

		if (previous == NULL || !ue_same_key(&previous->name, &key->name))
			set->keys[set->count++] = *key;
		else if (previous->binary.size != key->binary.size ||
				 !secrets_equal(previous->binary.data, key->binary.data, key->binary.size))
			return FAIL(UE_ERR_DAMAGED, "two different secret keys claim to be %s",
						ue_key_to_text(&key->name).phrase);
	}
	return UE_OK;
}

ue_result
ue_keyset_load(ue_keyset **keys, ue_bytes binary)
{
	size_t listed;

	*keys = NULL;
	TRY(count_keys(&listed, binary));

	ue_keyset *set = allocate_zeroed(sizeof *set + listed * sizeof *set->keys);
	ue_result result = set == NULL ? OUT_OF_MEMORY() : read_keys(set, binary, listed);

	if (result == UE_OK)
		*keys = set;
	else
		ue_keyset_free(set);
	return result;
}

void
keyset_borrow(const ue_keyset *keys)
{
	borrow(&keys->borrowers);
}

void
ue_keyset_free(ue_keyset *keys)
{
	if (keys == NULL || !is_last_to_let_go(&keys->borrowers))
		return;
	release(keys->binary);
	release(keys);
}

size_t
ue_keyset_count(const ue_keyset *keys)
{
	return keys->count;
}

const ue_secret_key *
ue_keyset_at(const ue_keyset *keys, size_t index)
{
	return index < keys->count ? &keys->keys[index] : NULL;
}

size_t
keyset_index(const ue_keyset *keys, const ue_key_name *name)
{
	const ue_secret_key *found =
		bsearch(name, keys->keys, keys->count, sizeof *keys->keys, compare_name_with_key);

	return found == NULL ? keys->count : (size_t) (found - keys->keys);
}

const ue_secret_key *
ue_keyset_find(const ue_keyset *keys, const ue_key_name *name)
{
	return ue_keyset_at(keys, keyset_index(keys, name));
}

static int
compare_ids(const void *a, const void *b)
{
	return memcmp(a, b, sizeof(key_id_text));
}

void
keyset_stage(ue_keyset *keys, key_id_text *ids, size_t count)
{
	qsort(ids, count, sizeof *ids, compare_ids);
	for (ue_secret_key *key = keys->keys; key < keys->keys + keys->count; key++)
		key->is_staged =
			bsearch(ue_key_to_text(&key->name).id, ids, count, sizeof *ids, compare_ids) != NULL;
}

/* The last of its epoch, unless the one before it, which may be NULL, is of that epoch too. */
static ue_result
only_key_of_epoch(const ue_secret_key **key, const ue_secret_key *before, const ue_secret_key *last,
				  bool is_for_writing)
{
	if (before != NULL && ue_same_keyring(&before->name, &last->name) &&
		before->name.epoch == last->name.epoch)
		return FAIL(UE_ERR_ARGUMENT, "there are two keys of epoch %u, %s and %s: %s",
					last->name.epoch, ue_key_to_text(&before->name).id,
					ue_key_to_text(&last->name).id,
					is_for_writing ? "keep both, and unite them with \"ue rotate NAME\""
								   : "give only the one that is meant");
	*key = last;
	return UE_OK;
}

static ue_result
check_same_keyring(const ue_key_name *first, const ue_key_name *last)
{
	if (!ue_same_keyring(first, last))
		return FAIL(UE_ERR_ARGUMENT,
					"no key is the newest, since there are keys of keyring %s and of keyring %s: "
					"give one keyring's keys",
					ue_key_to_text(first).keyring, ue_key_to_text(last).keyring);
	return UE_OK;
}

ue_result
keyset_check_one_keyring(const ue_keyset *keys)
{
	return check_same_keyring(&keys->keys[0].name, &keys->keys[keys->count - 1].name);
}

ue_result
check_mac_is_kept(const ue_key_name *earlier, const ue_key_name *key)
{
	if (ue_authenticates(earlier->suite) && !ue_authenticates(key->suite) &&
		ue_same_keyring(earlier, key) && earlier->epoch < key->epoch)
		return FAIL(UE_ERR_ARGUMENT,
					"epoch %u is not authenticated, though epoch %u is: run \"ue rotate NAME\", "
					"which adds an authenticated key",
					key->epoch, earlier->epoch);
	return UE_OK;
}

bool
writer_may_use(const ue_writer *writer, const ue_key_name *key, bool is_staged)
{
	if (writer->published == NULL)
		return !is_staged;
	for (size_t i = writer->n_published; i-- > 0;)
		if (ue_same_key(&writer->published[i], key))
			return true;
	return false;
}

ue_result
fail_without_allowed_key(const ue_writer *writer)
{
	if (writer != NULL && writer->published != NULL)
		return FAIL(UE_ERR_ARGUMENT, "none of the keys is published");
	return FAIL(UE_ERR_ARGUMENT,
				"there are only staged keys, which no writer may use yet: copy the key file "
				"again after \"ue rotate\" or \"ue publish\" has run");
}

/* The first that the writer may use, going by steps of 1 or -1.  NULL if there is none. */
static const ue_secret_key *
next_allowed(const ue_keyset *keys, ptrdiff_t from, int step, const ue_writer *writer)
{
	for (ptrdiff_t i = from; i >= 0 && (size_t) i < keys->count; i += step)
		if (writer == NULL || writer_may_use(writer, &keys->keys[i].name, keys->keys[i].is_staged))
			return &keys->keys[i];
	return NULL;
}

ue_result
keyset_newest_for(const ue_secret_key **key, const ue_keyset *keys, const ue_writer *writer)
{
	const ue_secret_key *last = next_allowed(keys, (ptrdiff_t) keys->count - 1, -1, writer);
	const ue_secret_key *used = writer != NULL ? ue_keyset_find(keys, &writer->key) : NULL;

	*key = NULL;
	if (last == NULL)
		return fail_without_allowed_key(writer);
	TRY(check_same_keyring(&next_allowed(keys, 0, 1, writer)->name, &last->name));

	const ue_secret_key *before = next_allowed(keys, last - keys->keys - 1, -1, writer);

	/* Of two keys of one epoch, a writer stays with the one that it has used. */
	if (used != NULL && used->name.epoch == last->name.epoch &&
		writer_may_use(writer, &used->name, used->is_staged))
	{
		last = used;
		before = NULL;
	}
	/* A staged key counts, since it may be the one that turned the MAC on. */
	for (const ue_secret_key *earlier = keys->keys; earlier < last; earlier++)
		TRY(check_mac_is_kept(&earlier->name, &last->name));
	return only_key_of_epoch(key, before, last, writer != NULL);
}

ue_result
ue_keyset_for_writing(const ue_secret_key **key, const ue_keyset *keys)
{
	return keyset_newest_for(key, keys, &(ue_writer){0});
}

ue_result
ue_keyset_newest(const ue_secret_key **key, const ue_keyset *keys)
{
	return keyset_newest_for(key, keys, NULL);
}

ue_result
ue_keyset_source(const ue_secret_key **key, const ue_keyset *keys, const ue_key_name *target)
{
	const ue_key_name *oldest = NULL;

	*key = NULL;
	for (size_t i = keys->count; i-- > 0;)
	{
		if (!ue_same_keyring(&keys->keys[i].name, target))
			continue;
		oldest = &keys->keys[i].name;
		if (oldest->epoch < target->epoch)
			return only_key_of_epoch(key, i > 0 ? &keys->keys[i - 1] : NULL, &keys->keys[i], false);
	}
	return oldest != NULL ? check_token_direction(UE_TOKEN_PUBLIC, oldest, target)
						  : ue_keyset_newest(key, keys);
}

const ue_key_name *
ue_secret_key_name(const ue_secret_key *key)
{
	return &key->name;
}

bool
ue_secret_key_is_staged(const ue_secret_key *key)
{
	return key->is_staged;
}

ue_bytes
ue_secret_key_bytes(const ue_secret_key *key)
{
	return key->binary;
}

size_t
ue_chain_length(const ue_secret_key *key)
{
	return key->chain.length;
}

bool
ue_tags_carry_over(const ue_secret_key *old_key, const ue_secret_key *new_key)
{
	return chain_extends(new_key->chain, old_key->chain);
}
