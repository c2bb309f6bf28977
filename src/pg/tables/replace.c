#include "replace.h"

#include "base/array.h"
#include "batch.h"

typedef struct replacement
{
	ue_bytes spent;
	Datum fresh;
} replacement;

/* In the order of compare_spent(). */
typedef struct replacements
{
	replacement *at;
	int count;
} replacements;

static int
compare_spent(const void *a, const void *b)
{
	ue_bytes left = ((const replacement *) a)->spent;
	ue_bytes right = ((const replacement *) b)->spent;

	return left.size != right.size ? (left.size > right.size) - (left.size < right.size)
								   : memcmp(left.data, right.data, left.size);
}

/* The same order, as far as the sizes and the heads tell. */
static int
compare_heads(const void *a, const void *b)
{
	ue_bytes left = ((const replacement *) a)->spent;
	ue_bytes right = ((const replacement *) b)->spent;

	return left.size != right.size ? compare_spent(a, b)
								   : memcmp(left.data, right.data, Min(left.size, UE_HEAD_BYTES));
}

/* 0 if there is none.  The head rules nearly all others out, without a fetch from TOAST. */
static Datum
find_fresh(const replacements *r, Datum ciphertext, ue_bytes head)
{
	replacement wanted = {{head.data, datum_size(ciphertext)}};

	if (bsearch(&wanted, r->at, r->count, sizeof wanted, compare_heads) == NULL)
		return (Datum) 0;
	wanted.spent = datum_bytes(ciphertext);

	const replacement *found = bsearch(&wanted, r->at, r->count, sizeof wanted, compare_spent);

	return found != NULL ? found->fresh : (Datum) 0;
}

static bool
has_replacement(const stored_value *value, void *argument)
{
	return find_fresh(argument, value->ciphertext, value->head) != 0;
}

static Datum
replacement_for(const replacements *r, Datum ciphertext)
{
	object_head head = datum_head(ciphertext);
	Datum fresh = find_fresh(r, ciphertext, head_bytes(&head));

	return fresh != 0 ? fresh : ciphertext;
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

/* ue_rotating() is true for these writes, so their headers must look like a rotation's. */
void
check_replacements(Datum spent_array, Datum fresh_array)
{
	unpacked_array from = array_unpack(spent_array);
	unpacked_array to = array_unpack(fresh_array);
	bool valid = from.count == from.slots && to.count == to.slots && from.count == to.count;

	for (int i = 0; valid && i < from.count; i++)
	{
		ue_info spent = datum_info(from.values[i], UE_KIND_CIPHERTEXT);
		ue_info fresh = datum_info(to.values[i], UE_KIND_CIPHERTEXT);

		/* Between families, the cost is past any budget. */
		valid = (spent.updates_left <= ue_update_cost(spent.key.suite, fresh.key.suite) ||
				 ue_has_tag(datum_bytes(from.values[i]))) &&
				ue_same_keyring(&spent.key, &fresh.key) && spent.key.epoch < fresh.key.epoch &&
				spent.mode == fresh.mode && spent.padded_size == fresh.padded_size &&
				strcmp(datum_tag(from.values[i]).label, datum_tag(to.values[i]).label) == 0;
	}
	if (!valid)
		ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				errmsg("each spent value needs a fresh one of the same size, under a later key of "
					   "its keyring"));
}

static replacements
sorted_replacements(unpacked_array spent, unpacked_array fresh)
{
	replacements r = {palloc(spent.count * sizeof(replacement)), spent.count};

	for (int i = 0; i < r.count; i++)
		r.at[i] = (replacement){datum_bytes(spent.values[i]), fresh.values[i]};
	qsort(r.at, r.count, sizeof(replacement), compare_spent);
	return r;
}

int64
replace_values(const encrypted_table *table, block_range blocks, Datum spent, Datum fresh)
{
	replacements r = sorted_replacements(array_unpack(spent), array_unpack(fresh));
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
