/* Input, output and casts of the four types.  A datum is the validated binary form. */
#include "base/memo.h"

#include "libpq/pqformat.h"

static Datum
from_text(FunctionCallInfo fcinfo, ue_kind kind, ue_bytes text)
{
	ue_buffer object;

	if (!check_input(ue_from_text(&object, kind, text), kind, fcinfo->context))
		return (Datum) 0;
	return datum_from_buffer(&object);
}

static Datum
input(FunctionCallInfo fcinfo, ue_kind kind)
{
	const char *text = PG_GETARG_CSTRING(0);

	return from_text(fcinfo, kind, (ue_bytes){text, strlen(text)});
}

static Datum
from_binary(FunctionCallInfo fcinfo, ue_kind kind, ue_bytes binary)
{
	if (!check_input(ue_validate(kind, binary), kind, fcinfo->context))
		return (Datum) 0;
	return datum_from_bytes(binary);
}

static Datum
receive(FunctionCallInfo fcinfo, ue_kind kind)
{
	StringInfo message = (StringInfo) PG_GETARG_POINTER(0);
	int size = message->len - message->cursor;

	return from_binary(fcinfo, kind, (ue_bytes){pq_getmsgbytes(message, size), size});
}

typedef Datum (*converter)(FunctionCallInfo fcinfo, ue_kind kind, ue_bytes source);

static Datum
convert_and_wipe(FunctionCallInfo fcinfo, ue_kind kind, converter convert, ue_bytes source)
{
	volatile Datum result = 0;

	PG_TRY();
	{
		result = convert(fcinfo, kind, source);
	}
	PG_CATCH();
	{
		wipe_copy(source, PG_GETARG_DATUM(0));
		PG_RE_THROW();
	}
	PG_END_TRY();
	wipe_copy(source, PG_GETARG_DATUM(0));
	return result;
}

static Datum
cast(FunctionCallInfo fcinfo, ue_kind kind, converter convert)
{
	Datum source = PG_GETARG_DATUM(0);
	Datum result;

	/* What is as short as a place in TOAST must not be taken for one. */
	if (kind == UE_KIND_SECRET_KEY || kind == UE_KIND_CIPHERTEXT ||
		datum_size(source) <= sizeof(uint64))
		return convert_and_wipe(fcinfo, kind, convert, datum_bytes(source));

	/* A cast of a subquery or a parameter runs for every row, and these two kinds are megabytes. */
	uint64 place = datum_toast_place(source);
	ue_bytes key = place != 0 ? (ue_bytes){&place, sizeof place} : datum_bytes(source);

	if (!memo_find(&result, fcinfo, key))
		result =
			memo_keep(fcinfo, key, convert_and_wipe(fcinfo, kind, convert, datum_bytes(source)));
	if (place == 0)
		wipe_copy(key, source);
	return result;
}

#define TYPE_ENTRY_POINTS(type, kind)                                                              \
	ENTRY_POINT(uepg_##type##_in, input(fcinfo, kind));                                            \
	ENTRY_POINT(uepg_##type##_recv, receive(fcinfo, kind));                                        \
	ENTRY_POINT(uepg_##type##_from_bytea, cast(fcinfo, kind, from_binary))

TYPE_ENTRY_POINTS(secret_key, UE_KIND_SECRET_KEY);
TYPE_ENTRY_POINTS(public_key, UE_KIND_PUBLIC_KEY);
TYPE_ENTRY_POINTS(token, UE_KIND_TOKEN);
TYPE_ENTRY_POINTS(ciphertext, UE_KIND_CIPHERTEXT);
ENTRY_POINT(uepg_public_key_from_text, cast(fcinfo, UE_KIND_PUBLIC_KEY, from_text));
ENTRY_POINT(uepg_token_from_text, cast(fcinfo, UE_KIND_TOKEN, from_text));

PG_FUNCTION_INFO_V1(uepg_out);

Datum
uepg_out(PG_FUNCTION_ARGS)
{
	ue_bytes object = datum_bytes(PG_GETARG_DATUM(0));
	ue_buffer text;
	ue_result result = ue_to_text(&text, object);

	wipe_copy(object, PG_GETARG_DATUM(0));
	check(result);
	PG_RETURN_CSTRING(cstring_from_buffer(&text));
}
