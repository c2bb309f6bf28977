#include "replace.h"

#include "base/array.h"
#include "batch.h"

typedef struct replacements
{
	unpacked_array spent;
	unpacked_array fresh;
} replacements;

/* The heads tell nearly all values apart, and the rest of this one may lie in TOAST. */
static int
index_of(const replacements *r, Datum ciphertext)
{
	object_head head = datum_head(ciphertext);

	for (int i = 0; i < r->spent.count; i++)
	{
		ue_bytes spent = datum_bytes(r->spent.values[i]);

		if (spent.size == datum_size(ciphertext) &&
			memcmp(spent.data, head.bytes, head.size) == 0 &&
			memcmp(spent.data, datum_bytes(ciphertext).data, spent.size) == 0)
			return i;
	}
	return -1;
}

static bool
has_replacement(const stored_value *value, void *argument)
{
	return index_of(argument, value->ciphertext) >= 0;
}

static Datum
replacement_for(const replacements *r, Datum ciphertext)
{
	int index = index_of(r, ciphertext);

	return index < 0 ? ciphertext : r->fresh.values[index];
}

static Datum
replace(FunctionCallInfo fcinfo, int number, bool is_array, void *argument)
{
	Datum value = PG_GETARG_DATUM(number);

	if (!is_array)
		return replacement_for(argument, value);

	unpacked_array array = array_unpack(value);

	for (int i = 0; i < array.count; i++)
		array.values[i] = replacement_for(argument, array.values[i]);
	return array_repack(&array);
}

/* ue_rotating() is true for these writes, so they are held to what a rotation could have done. */
void
check_replacements(Datum spent_array, Datum fresh_array)
{
	const replacements *r = &(replacements){array_unpack(spent_array), array_unpack(fresh_array)};
	bool valid = r->spent.count == r->spent.slots && r->fresh.count == r->fresh.slots &&
				 r->spent.count == r->fresh.count;

	for (int i = 0; valid && i < r->spent.count; i++)
	{
		ue_info spent = datum_info(r->spent.values[i], UE_KIND_CIPHERTEXT);
		ue_info fresh = datum_info(r->fresh.values[i], UE_KIND_CIPHERTEXT);

		valid =
			(spent.updates_left <= ue_update_cost(spent.key.suite, fresh.key.suite) ||
			 ue_has_tag(datum_bytes(r->spent.values[i]))) &&
			ue_same_keyring(&spent.key, &fresh.key) && spent.key.epoch < fresh.key.epoch &&
			spent.mode == fresh.mode && spent.padded_size == fresh.padded_size &&
			strcmp(datum_tag(r->spent.values[i]).label, datum_tag(r->fresh.values[i]).label) == 0;
	}
	if (!valid)
		ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				errmsg("each spent value needs a fresh one of the same size, under a later key of "
					   "its keyring"));
}

int64
replace_values(const encrypted_table *table, block_range blocks, Datum spent, Datum fresh)
{
	replacements r = {array_unpack(spent), array_unpack(fresh)};
	batch_request request = {table, &(rewriter){has_replacement, replace, &r},
							 rows_in_blocks(blocks.first, blocks.end, (row_share){0}), INT_MAX};
	int64 replaced = 0;

	while (is_rewritable(table) && ItemPointerCompare(&request.range.first, &request.range.end) < 0)
	{
		batch_result batch;

		rewrite_batch(&batch, &request);
		replaced += batch.values_rewritten;
		request.range.first = batch.next;
	}
	return replaced;
}
