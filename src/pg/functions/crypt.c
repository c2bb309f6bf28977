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

/* An encryptor alone makes a ciphertext, keys alone make tags, and both a tagged ciphertext. */
typedef struct treatment
{
	ue_bytes label;
	ue_bytes context;
	ue_mode mode;
	ue_encryptor *encryptor;
	const ue_keyset *keys;
} treatment;

static Datum
treat(Datum value, bool is_text, const treatment *t)
{
	ue_bytes given = datum_bytes(value);
	ue_bytes plain =
		is_text ? utf8_from_server(given, t->encryptor != NULL ? "value" : "term") : given;
	ue_buffer made;
	ue_result result = t->keys == NULL ? ue_encrypt(&made, t->encryptor, plain, t->context, t->mode)
					   : t->encryptor == NULL
						   ? ue_tags(&made, t->keys, t->label, plain)
						   : ue_encrypt_searchable(&made, t->encryptor, t->keys, t->label, plain,
												   t->context, t->mode);

	wipe_copy(given, value);
	wipe_copy(plain, value);
	check(result);
	return datum_from_buffer(&made);
}

static Datum
encrypt_argument(FunctionCallInfo fcinfo, bool is_text)
{
	if (PG_ARGISNULL(ARG_VALUE))
		PG_RETURN_NULL();
	require_argument(fcinfo, ARG_KEY, "key");
	require_argument(fcinfo, ARG_ENVELOPE, "envelope flag");

	treatment t = {.mode = PG_GETARG_BOOL(ARG_ENVELOPE) ? UE_MODE_ENVELOPE : UE_MODE_FULL};

	refuse_if_too_large(datum_size(PG_GETARG_DATUM(ARG_VALUE)), t.mode);
	t.context = context_argument(fcinfo, ARG_CONTEXT);
	t.encryptor = encryptor_for(PG_GETARG_DATUM(ARG_KEY));
	return treat(PG_GETARG_DATUM(ARG_VALUE), is_text, &t);
}

ENTRY_POINT(uepg_encrypt, encrypt_argument(fcinfo, true));
ENTRY_POINT(uepg_encrypt_bytea, encrypt_argument(fcinfo, false));

static Datum
tag_argument(FunctionCallInfo fcinfo, bool encrypts)
{
	if (PG_ARGISNULL(ARG_VALUE))
		PG_RETURN_NULL();
	require_argument(fcinfo, ARG_KEY, "key");
	require_argument(fcinfo, ARG_LABEL, "label");
	refuse_if_too_large(datum_size(PG_GETARG_DATUM(ARG_VALUE)), UE_MODE_ENVELOPE);

	treatment t = {datum_bytes(PG_GETARG_DATUM(ARG_LABEL)), .mode = UE_MODE_FULL};

	if (encrypts)
	{
		t.context = context_argument(fcinfo, ARG_CONTEXT_AFTER_LABEL);
		t.encryptor = encryptor_for(public_key_for(PG_GETARG_DATUM(ARG_KEY), UE_KIND_WRITER_KEY));
	}
	t.keys = keys_for(PG_GETARG_DATUM(ARG_KEY))->set;

	Datum made = treat(PG_GETARG_DATUM(ARG_VALUE), true, &t);

	return encrypts
			   ? made
			   : tag_array(datum_bytes(made), extension_type(extension_schema(fcinfo), "ue_tag"));
}

ENTRY_POINT(uepg_encrypt_searchable, tag_argument(fcinfo, true));
ENTRY_POINT(uepg_tags, tag_argument(fcinfo, false));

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
