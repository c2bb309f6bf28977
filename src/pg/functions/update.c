/* ue_update, in its three forms. */
#include "update.h"

#include "access/heaptoast.h"

#include "base/array.h"
#include "base/statement.h"

enum
{
	ARG_TOKEN,
	ARG_VALUE,
	ARG_SEED
};

/* A whole number of libue's batches, and few enough that the results are still in cache. */
#define CHUNK_VALUES 64

void
update_datums(Datum *values, int count, ue_updater *updater)
{
	ue_bytes ciphertexts[CHUNK_VALUES];
	ue_buffer updated[CHUNK_VALUES];

	for (int done = 0; done < count; done += CHUNK_VALUES)
	{
		int chunk = Min(CHUNK_VALUES, count - done);

		for (int i = 0; i < chunk; i++)
			ciphertexts[i] = datum_bytes(values[done + i]);
		check(ue_update_many(updated, updater, ciphertexts, chunk));
		datums_from_buffers(values + done, updated, chunk);
	}
}

static Datum
update_one(FunctionCallInfo fcinfo, bool seeded)
{
	if (PG_ARGISNULL(ARG_VALUE))
		PG_RETURN_NULL();
	require_argument(fcinfo, ARG_TOKEN, "token");
	if (seeded)
		require_argument(fcinfo, ARG_SEED, "seed");

	statement_token token = token_for(PG_GETARG_DATUM(ARG_TOKEN));
	Datum given = PG_GETARG_DATUM(ARG_VALUE);
	/* Fetching a short value whole costs no more than fetching its head. */
	Datum value = datum_size(given) <= 2 * TOAST_MAX_CHUNK_SIZE
					  ? PointerGetDatum(PG_DETOAST_DATUM_PACKED(given))
					  : given;
	object_head head = datum_head(value);
	ue_bytes seed = seeded ? datum_bytes(PG_GETARG_DATUM(ARG_SEED)) : (ue_bytes){0};
	ue_buffer updated;
	bool needed;

	check(ue_update_needed(&needed, token.token, head_bytes(&head)));
	/* Given its own TOAST pointer back, an UPDATE keeps the chunks.  A short seed still fails. */
	if (!needed && (!seeded || seed.size >= UE_MIN_SEED_BYTES))
		return given;
	check(seeded ? ue_update_seeded(&updated, token.updater, datum_bytes(value), seed)
				 : ue_update(&updated, token.updater, datum_bytes(value)));
	return datum_from_buffer(&updated);
}

PG_FUNCTION_INFO_V1(uepg_update);

Datum
uepg_update(PG_FUNCTION_ARGS)
{
	return update_one(fcinfo, false);
}

PG_FUNCTION_INFO_V1(uepg_update_seeded);

Datum
uepg_update_seeded(PG_FUNCTION_ARGS)
{
	return update_one(fcinfo, true);
}

static bool
any_needs_update(const Datum *values, int count, const ue_token *token)
{
	bool needed = false;

	for (int i = 0; i < count && !needed; i++)
		check(ue_update_needed(&needed, token, datum_bytes(values[i])));
	return needed;
}

PG_FUNCTION_INFO_V1(uepg_update_many);

Datum
uepg_update_many(PG_FUNCTION_ARGS)
{
	if (PG_ARGISNULL(ARG_VALUE))
		PG_RETURN_NULL();
	require_argument(fcinfo, ARG_TOKEN, "token");

	statement_token token = token_for(PG_GETARG_DATUM(ARG_TOKEN));
	unpacked_array array = array_unpack(PG_GETARG_DATUM(ARG_VALUE));

	if (!any_needs_update(array.values, array.count, token.token))
		return PG_GETARG_DATUM(ARG_VALUE);
	update_datums(array.values, array.count, token.updater);
	return array_repack(&array, ARR_ELEMTYPE(array.original));
}
