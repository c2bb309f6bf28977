/* The arguments of ue_lookup(), as SQL takes them. */
#include <stdio.h>

#include "base.h"

/* Appends to an SQL array, for which there is room.  No element needs quotes. */
static void
add_element(ue_buffer *array, const char *prefix, const uint8_t *bytes, size_t size)
{
	char *start = (char *) array->data;
	char *end = start + array->size;

	if (array->size > 1)
		*end++ = ',';
	end = stpcpy(end, prefix);
	/* Key ids are public, and a lookup shows its tags to the server. */
	write_hex(end, bytes, size);
	array->size = (size_t) (end - start) + 2 * size;
}

static ue_result
begin_array(ue_buffer *array, size_t count, const char *prefix, size_t size)
{
	size_t each = strlen(prefix) + 2 * size + strlen(",");

	if (count > UE_MAX_TEXT_BYTES / each)
		return FAIL(UE_ERR_TOO_LARGE, "a lookup can have at most %zu tags",
					UE_MAX_TEXT_BYTES / each);
	TRY(buffer_allocate(array, count * each + strlen("{}")));
	array->data[0] = '{';
	array->size = 1;
	return UE_OK;
}

static void
end_array(ue_buffer *array)
{
	array->data[array->size++] = '}';
	array->data[array->size] = 0;
}

/* No term has more tags than this. */
static size_t
count_chains(const ue_keyset *keys)
{
	size_t count = 0;

	for (size_t i = 0; i < ue_keyset_count(keys); i++)
		count += i == 0 || !ue_tags_carry_over(ue_keyset_at(keys, i), ue_keyset_at(keys, i - 1)) ||
				 !ue_tags_carry_over(ue_keyset_at(keys, i - 1), ue_keyset_at(keys, i));
	return count;
}

static ue_result
list_tags(ue_buffer *array, const ue_keyset *keys, ue_bytes label, const ue_bytes *terms,
		  size_t count)
{
	TRY(begin_array(array, min_size(count, UE_MAX_TEXT_BYTES) * count_chains(keys), UE_TAG_PREFIX,
					UE_TAG_BYTES));
	for (size_t i = 0; i < count; i++)
	{
		ue_buffer tags;

		TRY(ue_tags(&tags, keys, label, terms[i]));
		for (size_t at = 0; at < tags.size; at += UE_TAG_BYTES)
			add_element(array, UE_TAG_PREFIX, tags.data + at, UE_TAG_BYTES);
		ue_buffer_free(&tags);
	}
	end_array(array);
	return UE_OK;
}

static ue_result
list_keys(ue_buffer *epochs, ue_buffer *ids, const ue_keyset *keys)
{
	uint32_t first = UINT32_MAX;
	uint32_t last = 0;

	TRY(buffer_allocate(epochs, strlen("[4294967295,4294967295]")));
	TRY(begin_array(ids, ue_keyset_count(keys), "", UE_KEY_ID_BYTES));
	for (size_t i = 0; i < ue_keyset_count(keys); i++)
	{
		const ue_key_name *key = ue_secret_key_name(ue_keyset_at(keys, i));

		first = key->epoch < first ? key->epoch : first;
		last = key->epoch > last ? key->epoch : last;
		add_element(ids, "", key->id, UE_KEY_ID_BYTES);
	}
	end_array(ids);
	epochs->size =
		(size_t) snprintf((char *) epochs->data, epochs->size + 1, "[%u,%u]", first, last);
	return UE_OK;
}

ue_result
ue_lookup_arguments(ue_buffer arguments[3], const ue_keyset *keys, ue_bytes label,
					const ue_bytes *terms, size_t count)
{
	memset(arguments, 0, 3 * sizeof *arguments);

	ue_result result = list_tags(&arguments[0], keys, label, terms, count);

	if (result == UE_OK)
		result = list_keys(&arguments[1], &arguments[2], keys);
	for (size_t i = 0; result != UE_OK && i < 3; i++)
		ue_buffer_free(&arguments[i]);
	return result;
}
