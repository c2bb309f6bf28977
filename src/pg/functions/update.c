/* ue_update, in its three forms. */
#include "update.h"

#include "access/heaptoast.h"
#include "utils/datum.h"

#include "base/array.h"
#include "base/statement.h"
#include "readahead.h"

enum
{
	ARG_TOKEN,
	ARG_VALUE,
	ARG_SEED
};

typedef struct request
{
	Datum token;
	bool seeded;
	ue_bytes seed;
	bool of_array;
	bool skips_others;
} request;

/* The ciphertexts in one row's value.  A single one has no original array. */
static unpacked_array *
unpack(const request *r, Datum value)
{
	unpacked_array *cell = palloc(sizeof *cell + sizeof value);

	if (r->of_array)
		*cell = array_unpack(value);
	else
	{
		*cell = (unpacked_array){.values = (Datum *) (cell + 1), .count = 1};
		cell->values[0] = value;
	}
	return cell;
}

static Datum
repack(const unpacked_array *cell)
{
	return cell->original != NULL ? array_repack(cell) : cell->values[0];
}

/* Fails as the update would, as far as the header tells. */
static ue_result
check_header(bool *needed, const request *r, Datum ciphertext, const ue_token *token)
{
	object_head head = datum_head(ciphertext);
	ue_result result = ue_update_needed(needed, token, head_bytes(&head));

	*needed = result == UE_OK && *needed;
	return r->skips_others && token_does_not_apply(result) ? UE_OK : result;
}

static ue_result
check_headers(bool *needed, const request *r, const unpacked_array *cell, const ue_token *token)
{
	ue_result result = UE_OK;

	*needed = false;
	for (int i = 0; i < cell->count && result == UE_OK; i++)
	{
		bool changes;

		result = check_header(&changes, r, cell->values[i], token);
		*needed = *needed || changes;
	}
	return result;
}

/* Pointers to the datums that go to libue. */
static List *
values_to_update(const request *r, const ue_token *token, const List *cells)
{
	List *values = NIL;

	foreach_ptr (const unpacked_array, cell, cells)
	{
		bool needed;

		for (int i = 0; i < cell->count; i++)
			if (!r->skips_others || cell->count == 1 ||
				check_header(&needed, r, cell->values[i], token) != UE_OK || needed)
				values = lappend(values, &cell->values[i]);
	}
	return values;
}

/* Replaces every ciphertext of the cells, or none. */
static ue_result
update_cells(const request *r, statement_token token, const List *cells)
{
	List *values = values_to_update(r, token.token, cells);
	int count = list_length(values);
	ue_bytes *ciphertexts = palloc(count * sizeof *ciphertexts);
	ue_buffer *updated = palloc(count * sizeof *updated);
	Datum *results = palloc(count * sizeof *results);

	for (int i = 0; i < count; i++)
		ciphertexts[i] = datum_bytes(*(Datum *) list_nth(values, i));

	ue_result result =
		r->seeded ? ue_update_many_seeded(updated, token.updater, ciphertexts, count, r->seed)
				  : ue_update_many(updated, token.updater, ciphertexts, count);

	if (result != UE_OK)
		return result;
	datums_from_buffers(results, updated, count);
	for (int i = 0; i < count; i++)
		*(Datum *) list_nth(values, i) = results[i];
	return UE_OK;
}

/* Updates the cell together with the rows ahead that the token applies to, if any. */
static bool
update_with_rows_ahead(const request *r, statement_token token, unpacked_array *cell,
					   row_window *window)
{
	List *cells = list_make1(cell);
	List *rows = NIL;

	foreach_ptr (row_ahead, row, readahead_rows_under(window, &token.info->old_key))
	{
		unpacked_array *ahead = unpack(r, PointerGetDatum(row->value));
		bool needed;

		if (check_headers(&needed, r, ahead, token.token) == UE_OK && needed)
		{
			cells = lappend(cells, ahead);
			rows = lappend(rows, row);
		}
		else
			readahead_replace(window, row, (Datum) 0);
	}

	bool succeeded = rows != NIL && update_cells(r, token, cells) == UE_OK;

	/* One damaged value fails the batch, and may be in a row that the statement passes over. */
	foreach_ptr (row_ahead, row, rows)
	{
		readahead_replace(window, row,
						  succeeded ? repack(list_nth(cells, foreach_current_index(row) + 1))
									: (Datum) 0);
		row->updated = succeeded;
		row->token = *token.head;
		row->token_place = datum_toast_place(r->token);
	}
	return succeeded;
}

/* Without expanding the token, which may have had to make room for others. */
static bool
was_updated_with(const row_ahead *row, Datum token)
{
	if (row->token_place != 0 && row->token_place == datum_toast_place(token))
		return true;

	object_head head = datum_head(token);

	return memcmp(head.bytes, row->token.bytes, UE_HEAD_BYTES) == 0;
}

/* Fetching a short value whole costs no more than fetching its head. */
static Datum
fetch_if_short(Datum value)
{
	return datum_size(value) <= 2 * TOAST_MAX_CHUNK_SIZE
			   ? PointerGetDatum(PG_DETOAST_DATUM_PACKED(value))
			   : value;
}

static bool
gains_by_batches(statement_token token)
{
	return ue_suite_batch(token.info->key.suite) > 1;
}

static Datum
update_value(FunctionCallInfo fcinfo, const request *r, int argument)
{
	Datum given = PG_GETARG_DATUM(argument);
	statement_token token = {0};

	if (!readahead_has_begun(fcinfo))
		token = token_for(r->token);

	row_window *window = token.info == NULL || gains_by_batches(token)
							 ? readahead_for(fcinfo, argument, r->of_array, r->seed)
							 : NULL;
	const row_ahead *row = window != NULL ? readahead_advance(window, given) : NULL;

	if (row != NULL && row->updated)
	{
		if (was_updated_with(row, r->token))
			return datumCopy(PointerGetDatum(row->value), false, -1);
		readahead_start_over(window);
		row = NULL;
	}

	if (token.info == NULL)
		token = token_for(r->token);

	unpacked_array *cell = unpack(r, row != NULL && row->value != NULL ? PointerGetDatum(row->value)
																	   : fetch_if_short(given));
	bool needed;
	ue_result refusal = check_headers(&needed, r, cell, token.token);

	/* These two say that the value still decrypts, so libue must first see any MAC. */
	if (refusal == UE_ERR_BUDGET || refusal == UE_ERR_TAG)
		refusal = update_cells(r, token, list_make1(cell));
	check(refusal);
	/* Given its own TOAST pointer back, an UPDATE keeps the chunks.  A short seed still fails. */
	if (!needed && (!r->seeded || r->seed.size >= UE_MIN_SEED_BYTES))
		return given;
	if (window == NULL || !gains_by_batches(token) ||
		!update_with_rows_ahead(r, token, cell, window))
		check(update_cells(r, token, list_make1(cell)));
	return repack(cell);
}

Datum
update_where_possible(FunctionCallInfo fcinfo, Datum token, ue_bytes seed, int argument,
					  bool is_array)
{
	return update_value(
		fcinfo, &(request){token, seed.size > 0, seed, .of_array = is_array, .skips_others = true},
		argument);
}

static Datum
update_argument(FunctionCallInfo fcinfo, request r)
{
	if (PG_ARGISNULL(ARG_VALUE))
		PG_RETURN_NULL();
	require_argument(fcinfo, ARG_TOKEN, "token");
	r.token = PG_GETARG_DATUM(ARG_TOKEN);
	if (r.seeded)
	{
		require_argument(fcinfo, ARG_SEED, "seed");
		r.seed = datum_bytes(PG_GETARG_DATUM(ARG_SEED));
	}
	return update_value(fcinfo, &r, ARG_VALUE);
}

ENTRY_POINT(uepg_update, update_argument(fcinfo, (request){0}));
ENTRY_POINT(uepg_update_seeded, update_argument(fcinfo, (request){.seeded = true}));
ENTRY_POINT(uepg_update_many, update_argument(fcinfo, (request){.of_array = true}));
