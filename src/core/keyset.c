/* Sets of secret keys, and which key of a set an operation takes. */
#include <stdlib.h>

#include "format.h"
#include "keyset.h"

struct ue_keyset
{
	size_t count;
	ue_secret_key *keys;
	/* Sorting pointers keeps the seeds out of qsort's scratch memory. */
	const ue_secret_key *ordered[];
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
	return compare_names(name, &(*(const ue_secret_key *const *) key)->name);
}

static int
compare_keys(const void *a, const void *b)
{
	return compare_name_with_key(&(*(const ue_secret_key *const *) a)->name, b);
}

static ue_result
read_keys(ue_keyset *set, ue_bytes binary, size_t listed)
{
	set->keys = allocate(listed * sizeof *set->keys);
	if (set->keys == NULL)
		return OUT_OF_MEMORY();
	for (size_t i = 0; i < listed; i++)
	{
		size_t offset = i * sizeof(stored_secret_key);

		TRY(secret_key_read(&set->keys[i],
							(ue_bytes){(const uint8_t *) binary.data + offset,
									   min_size(sizeof(stored_secret_key), binary.size - offset)}));
		set->ordered[i] = &set->keys[i];
	}
	qsort(set->ordered, listed, sizeof(ue_secret_key *), compare_keys);
	for (size_t i = 0; i < listed; i++)
	{
		const ue_secret_key *key = set->ordered[i];
		const ue_secret_key *previous = set->count > 0 ? set->ordered[set->count - 1] : NULL;

		if (previous == NULL || !ue_same_key(&previous->name, &key->name))
			set->ordered[set->count++] = key;
		else if (!secrets_equal(previous->stored.seed, key->stored.seed, SEED_BYTES))
			return FAIL(UE_ERR_DAMAGED, "two different secret keys claim to be %s",
						ue_label(&key->name).phrase);
	}
	return UE_OK;
}

ue_result
ue_keyset_load(ue_keyset **keys, ue_bytes binary)
{
	size_t listed = (binary.size + sizeof(stored_secret_key) - 1) / sizeof(stored_secret_key);
	ue_info first;

	*keys = NULL;
	TRY(ue_inspect(&first, UE_KIND_SECRET_KEY, binary));
	if (listed > UE_MAX_KEYS)
		return FAIL(UE_ERR_TOO_LARGE, "there are %zu secret keys, and the limit is %d", listed,
					UE_MAX_KEYS);

	ue_keyset *set = allocate_zeroed(sizeof *set + listed * sizeof(ue_secret_key *));
	ue_result result = set == NULL ? OUT_OF_MEMORY() : read_keys(set, binary, listed);

	if (result == UE_OK)
		*keys = set;
	else
		ue_keyset_free(set);
	return result;
}

ue_result
ue_keyset_parse(ue_keyset **keys, ue_bytes text)
{
	ue_buffer binary;

	*keys = NULL;
	TRY(ue_from_text(&binary, UE_KIND_SECRET_KEY, text));

	ue_result result = ue_keyset_load(keys, ue_view(binary));

	ue_buffer_free(&binary);
	return result;
}

void
ue_keyset_free(ue_keyset *keys)
{
	if (keys != NULL)
		release(keys->keys);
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
	return index < keys->count ? keys->ordered[index] : NULL;
}

size_t
keyset_index(const ue_keyset *keys, const ue_key_name *name)
{
	const ue_secret_key *const *found =
		bsearch(name, keys->ordered, keys->count, sizeof(ue_secret_key *), compare_name_with_key);

	return found == NULL ? keys->count : (size_t) (found - keys->ordered);
}

const ue_secret_key *
ue_keyset_find(const ue_keyset *keys, const ue_key_name *name)
{
	return ue_keyset_at(keys, keyset_index(keys, name));
}

/* The key at index, the last of its epoch, unless the one before it is of that epoch too. */
static ue_result
only_key_of_epoch(const ue_secret_key **key, const ue_keyset *keys, size_t index)
{
	const ue_key_name *name = &keys->ordered[index]->name;
	const ue_key_name *before = index > 0 ? &keys->ordered[index - 1]->name : NULL;

	if (before != NULL && ue_same_keyring(before, name) && before->epoch == name->epoch)
		return FAIL(UE_ERR_ARGUMENT,
					"there are two keys of epoch %u, %s and %s: give only the one that is meant",
					name->epoch, ue_label(before).id, ue_label(name).id);
	*key = keys->ordered[index];
	return UE_OK;
}

ue_result
ue_keyset_newest(const ue_secret_key **key, const ue_keyset *keys)
{
	const ue_key_name *first = &keys->ordered[0]->name;
	const ue_key_name *last = &keys->ordered[keys->count - 1]->name;

	*key = NULL;
	if (!ue_same_keyring(first, last))
		return FAIL(UE_ERR_ARGUMENT,
					"no key is the newest, since there are keys of keyring %s and of keyring %s: "
					"give one keyring's keys",
					ue_label(first).keyring, ue_label(last).keyring);
	return only_key_of_epoch(key, keys, keys->count - 1);
}

ue_result
ue_keyset_source(const ue_secret_key **key, const ue_keyset *keys, const ue_key_name *target)
{
	const ue_key_name *oldest = NULL;

	*key = NULL;
	for (size_t i = keys->count; i-- > 0;)
	{
		if (!ue_same_keyring(&keys->ordered[i]->name, target))
			continue;
		oldest = &keys->ordered[i]->name;
		if (oldest->epoch < target->epoch)
			return only_key_of_epoch(key, keys, i);
	}
	return oldest != NULL ? check_token_direction(UE_TOKEN_PUBLIC, oldest, target)
						  : ue_keyset_newest(key, keys);
}

const ue_key_name *
ue_secret_key_name(const ue_secret_key *key)
{
	return &key->name;
}

ue_bytes
ue_secret_key_bytes(const ue_secret_key *key)
{
	return (ue_bytes){&key->stored, sizeof key->stored};
}
