/* What the server does with a plaintext: encrypting, decrypting, and working out its tags. */
#include "base/extension.h"
#include "base/statement.h"
#include "base/utf8.h"
#include "search.h"

enum
{
	ARG_KEY,
	ARG_VALUE,
	ARG_CONTEXT,
	ARG_ENVELOPE
};

/* With a tag, the label comes before the context. */
enum
{
	ARG_LABEL = ARG_CONTEXT,
	ARG_CONTEXT_AFTER_LABEL
};

static ue_bytes
context_argument(FunctionCallInfo fcinfo, int argument)
{
	require_argument(fcinfo, argument, "context");
	return utf8_from_server(datum_bytes(PG_GETARG_DATUM(argument)), "context");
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

	ue_bytes context = context_argument(fcinfo, ARG_CONTEXT);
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

static ue_bytes
label_argument(FunctionCallInfo fcinfo)
{
	require_argument(fcinfo, ARG_KEY, "key");
	require_argument(fcinfo, ARG_LABEL, "label");
	if (datum_size(PG_GETARG_DATUM(ARG_VALUE)) > UE_MAX_ENVELOPE_BYTES)
		refuse_if_too_large(datum_size(PG_GETARG_DATUM(ARG_VALUE)), UE_MODE_ENVELOPE);
	return datum_bytes(PG_GETARG_DATUM(ARG_LABEL));
}

PG_FUNCTION_INFO_V1(uepg_encrypt_searchable);

Datum
uepg_encrypt_searchable(PG_FUNCTION_ARGS)
{
	if (PG_ARGISNULL(ARG_VALUE))
		PG_RETURN_NULL();

	Datum value = PG_GETARG_DATUM(ARG_VALUE);
	ue_bytes label = label_argument(fcinfo);
	ue_bytes context = context_argument(fcinfo, ARG_CONTEXT_AFTER_LABEL);
	ue_encryptor *encryptor = encryptor_for(public_key_for(PG_GETARG_DATUM(ARG_KEY)));
	const ue_keyset *keys = keys_for(PG_GETARG_DATUM(ARG_KEY))->set;
	ue_bytes given = datum_bytes(value);
	ue_bytes sealed = utf8_from_server(given, "value");
	ue_buffer ciphertext;
	ue_result result =
		ue_encrypt_searchable(&ciphertext, encryptor, keys, label, sealed, context, UE_MODE_FULL);

	wipe_copy(given, value);
	wipe_copy(sealed, value);
	check(result);
	return datum_from_buffer(&ciphertext);
}

PG_FUNCTION_INFO_V1(uepg_tags);

Datum
uepg_tags(PG_FUNCTION_ARGS)
{
	if (PG_ARGISNULL(ARG_VALUE))
		PG_RETURN_NULL();

	Datum value = PG_GETARG_DATUM(ARG_VALUE);
	ue_bytes label = label_argument(fcinfo);
	Oid tag_type = extension_type(extension_schema(fcinfo), "ue_tag");
	const ue_keyset *keys = keys_for(PG_GETARG_DATUM(ARG_KEY))->set;
	ue_bytes given = datum_bytes(value);
	ue_bytes term = utf8_from_server(given, "term");
	ue_buffer tags;
	ue_result result = ue_tags(&tags, keys, label, term);

	wipe_copy(given, value);
	wipe_copy(term, value);
	check(result);
	return tag_array(datum_bytes(datum_from_buffer(&tags)), tag_type);
}

PG_FUNCTION_INFO_V1(uepg_decrypt_bytea);

Datum
uepg_decrypt_bytea(PG_FUNCTION_ARGS)
{
	if (PG_ARGISNULL(ARG_VALUE))
		PG_RETURN_NULL();
	require_argument(fcinfo, ARG_KEY, "key");

	ue_bytes context = context_argument(fcinfo, ARG_CONTEXT);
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
