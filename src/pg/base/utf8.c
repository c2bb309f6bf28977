#include "utf8.h"

#include "catalog/pg_conversion.h"
#include "mb/pg_wchar.h"

/* SQL_ASCII promises nothing, so its text is taken only if it is UTF-8 already. */
static bool
server_needs_conversion(void)
{
	return GetDatabaseEncoding() != PG_UTF8 && GetDatabaseEncoding() != PG_SQL_ASCII;
}

static bool
is_utf8(ue_bytes text)
{
	return pg_verify_mbstr(PG_UTF8, text.data, (int) text.size, true);
}

static void
discard(ue_bytes *converted)
{
	if (converted->data == NULL)
		return;
	ue_wipe((void *) converted->data, converted->size);
	pfree((void *) converted->data);
	*converted = (ue_bytes){0};
}

/* Gives no data unless all of it converts.  Only pg_catalog's conversions get to see plaintext. */
static ue_bytes
convert(ue_bytes text, int from, int to)
{
	Oid conversion = FindDefaultConversion(PG_CATALOG_NAMESPACE, from, to);
	size_t room = text.size * MAX_CONVERSION_GROWTH + 1;
	unsigned char *out = OidIsValid(conversion) && room <= INT_MAX
							 ? palloc_extended(room, MCXT_ALLOC_HUGE | MCXT_ALLOC_NO_OOM)
							 : NULL;

	if (out == NULL)
		return (ue_bytes){0};

	size_t consumed = pg_do_encoding_conversion_buf(
		conversion, from, to, (unsigned char *) text.data, (int) text.size, out, (int) room, true);
	ue_bytes converted = {out, strlen((char *) out)};

	if (consumed != text.size)
		discard(&converted);
	return converted;
}

/* A few legacy characters share a code point, and would come back as one another. */
static ue_bytes
convert_losslessly(ue_bytes text, int from, int to)
{
	ue_bytes converted = convert(text, from, to);
	ue_bytes back = converted.data == NULL ? converted : convert(converted, to, from);

	if (back.data == NULL || back.size != text.size || memcmp(back.data, text.data, text.size) != 0)
		discard(&converted);
	discard(&back);
	return converted;
}

ue_bytes
utf8_from_server(ue_bytes text, const char *what)
{
	ue_bytes utf8 = text;

	if (GetDatabaseEncoding() == PG_UTF8 || text.size == 0)
		return text;
	if (server_needs_conversion())
		utf8 = convert_losslessly(text, GetDatabaseEncoding(), PG_UTF8);
	if (utf8.data == NULL || !is_utf8(utf8))
		ereport(
			ERROR, errcode(ERRCODE_UNTRANSLATABLE_CHARACTER),
			errmsg("the %s has no exact equivalent in UTF-8", what),
			errhint(
				"Convert it with convert_from(), or encrypt its bytes with ue_encrypt_bytea()."),
			errhidesecrets());
	return utf8;
}

Datum
utf8_to_server(Datum utf8)
{
	ue_bytes text = datum_bytes(utf8);
	bool valid = is_utf8(text);

	if (valid && !server_needs_conversion())
		return utf8;

	ue_bytes converted =
		valid ? convert_losslessly(text, PG_UTF8, GetDatabaseEncoding()) : (ue_bytes){0};

	ue_wipe((void *) text.data, text.size);
	if (converted.data == NULL)
		ereport(
			ERROR,
			errcode(valid ? ERRCODE_UNTRANSLATABLE_CHARACTER : ERRCODE_CHARACTER_NOT_IN_REPERTOIRE),
			valid ? errmsg("the decrypted value has no exact equivalent in encoding \"%s\"",
						   GetDatabaseEncodingName())
				  : errmsg("the decrypted value is not valid text"),
			errhint("Use ue_decrypt_bytea() to get its bytes."), errhidesecrets());

	Datum result = datum_from_bytes(converted);

	discard(&converted);
	return result;
}
