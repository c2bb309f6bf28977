/* ue_encrypt and ue_decrypt, for text and bytea. */
#include "base/statement.h"
#include "base/utf8.h"

enum
{
	ARG_KEY,
	ARG_VALUE,
	ARG_CONTEXT,
	ARG_ENVELOPE
};

static ue_bytes
context_argument(FunctionCallInfo fcinfo)
{
	require_argument(fcinfo, ARG_CONTEXT, "context");
	return utf8_from_server(datum_bytes(PG_GETARG_DATUM(ARG_CONTEXT)), "context");
}

/* libue checks too, but only after the value has been fetched and converted. */
static void
refuse_if_too_large(size_t size, ue_mode mode)
{
	size_t limit = mode == UE_MODE_FULL ? UE_MAX_FULL_BYTES : UE_MAX_ENVELOPE_BYTES;

	if (size > limit)
		ereport(ERROR, errcode(ERRCODE_PROGRAM_LIMIT_EXCEEDED),
				errmsg("the value has %zu bytes, and the limit is %zu in %s mode", size, limit,
					   mode == UE_MODE_FULL ? "full" : "envelope"),
				size <= UE_MAX_ENVELOPE_BYTES
					? errhint("Split the value, or pass envelope => true.")
					: errhint("Split the value."),
				errhidesecrets());
}

static Datum
encrypt_argument(FunctionCallInfo fcinfo, bool is_text)
{
	if (PG_ARGISNULL(ARG_VALUE))
		PG_RETURN_NULL();
	require_argument(fcinfo, ARG_KEY, "key");
	require_argument(fcinfo, ARG_ENVELOPE, "envelope flag");

	Datum value = PG_GETARG_DATUM(ARG_VALUE);
	ue_mode mode = PG_GETARG_BOOL(ARG_ENVELOPE) ? UE_MODE_ENVELOPE : UE_MODE_FULL;

	refuse_if_too_large(datum_size(value), mode);

	ue_bytes context = context_argument(fcinfo);
	ue_encryptor *encryptor = encryptor_for(PG_GETARG_DATUM(ARG_KEY));
	ue_bytes given = datum_bytes(value);
	ue_bytes sealed = is_text ? utf8_from_server(given, "value") : given;
	ue_buffer ciphertext;
	ue_result result = ue_encrypt(&ciphertext, encryptor, sealed, context, mode);

	wipe_copy(given, value);
	wipe_copy(sealed, value);
	check(result);
	return datum_from_buffer(&ciphertext);
}

PG_FUNCTION_INFO_V1(uepg_encrypt);

Datum
uepg_encrypt(PG_FUNCTION_ARGS)
{
	return encrypt_argument(fcinfo, true);
}

PG_FUNCTION_INFO_V1(uepg_encrypt_bytea);

Datum
uepg_encrypt_bytea(PG_FUNCTION_ARGS)
{
	return encrypt_argument(fcinfo, false);
}

PG_FUNCTION_INFO_V1(uepg_decrypt_bytea);

Datum
uepg_decrypt_bytea(PG_FUNCTION_ARGS)
{
	if (PG_ARGISNULL(ARG_VALUE))
		PG_RETURN_NULL();
	require_argument(fcinfo, ARG_KEY, "key");

	ue_bytes context = context_argument(fcinfo);
	ue_bytes ciphertext = datum_bytes(PG_GETARG_DATUM(ARG_VALUE));
	ue_buffer value;

	check(ue_decrypt(&value, keys_for(PG_GETARG_DATUM(ARG_KEY))->decryptor, ciphertext, context));
	return datum_from_buffer(&value);
}

PG_FUNCTION_INFO_V1(uepg_decrypt);

Datum
uepg_decrypt(PG_FUNCTION_ARGS)
{
	Datum utf8 = uepg_decrypt_bytea(fcinfo);

	return fcinfo->isnull ? utf8 : utf8_to_server(utf8);
}
