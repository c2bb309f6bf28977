/* The public facts of an object. */
#include "base/datum.h"

#include "utils/builtins.h"

static ue_info
header_of_argument(FunctionCallInfo fcinfo)
{
	return datum_info(PG_GETARG_DATUM(0), UE_KIND_CIPHERTEXT);
}

static ue_key_text
key_of_argument(FunctionCallInfo fcinfo)
{
	ue_info value = header_of_argument(fcinfo);

	return ue_key_to_text(&value.key);
}

ENTRY_POINT(uepg_epoch, Int64GetDatum(header_of_argument(fcinfo).key.epoch));
ENTRY_POINT(uepg_updates_left, Int32GetDatum(header_of_argument(fcinfo).updates_left));
ENTRY_POINT(uepg_keyring, CStringGetTextDatum(key_of_argument(fcinfo).keyring));
ENTRY_POINT(uepg_key_id, CStringGetTextDatum(key_of_argument(fcinfo).id));
ENTRY_POINT(uepg_suite, CStringGetTextDatum(ue_suite_name(header_of_argument(fcinfo).key.suite)));

static Datum
to_jsonb_datum(ue_result result, ue_buffer *json)
{
	check(result);
	return DirectFunctionCall1(jsonb_in, CStringGetDatum(cstring_from_buffer(json)));
}

PG_FUNCTION_INFO_V1(uepg_describe);

Datum
uepg_describe(PG_FUNCTION_ARGS)
{
	ue_bytes object = datum_bytes(PG_GETARG_DATUM(0));
	ue_buffer json;
	ue_result result = ue_describe(&json, object);

	wipe_copy(object, PG_GETARG_DATUM(0));
	return to_jsonb_datum(result, &json);
}

PG_FUNCTION_INFO_V1(uepg_describe_text);

Datum
uepg_describe_text(PG_FUNCTION_ARGS)
{
	ue_bytes text = datum_bytes(PG_GETARG_DATUM(0));
	ue_buffer object;
	ue_buffer json = {0};
	ue_result result = ue_from_text(&object, UE_KIND_ANY, text);

	if (result == UE_OK)
		result = ue_describe(&json, ue_view(object));
	ue_buffer_free(&object);
	wipe_copy(text, PG_GETARG_DATUM(0));
	return to_jsonb_datum(result, &json);
}
