/* The type ue_tag, and a value's tag.  A tag is stored, sent and hashed as a uuid is. */
#include "search.h"

#include "catalog/pg_type.h"
#include "utils/array.h"
#include "utils/builtins.h"
#include "utils/uuid.h"

#define PREFIX_LENGTH (sizeof UE_TAG_PREFIX - 1)
#define TAG_DIGITS (2 * (size_t) UE_TAG_BYTES)

_Static_assert(UE_TAG_BYTES == UUID_LEN, "ue_tag borrows the functions of uuid");

PG_FUNCTION_INFO_V1(uepg_tag_in);

Datum
uepg_tag_in(PG_FUNCTION_ARGS)
{
	const char *text = PG_GETARG_CSTRING(0);

	/* The input is not repeated: it may be the very term that was to stay secret. */
	if (strncmp(text, UE_TAG_PREFIX, PREFIX_LENGTH) != 0 ||
		strspn(text + PREFIX_LENGTH, "0123456789abcdef") != TAG_DIGITS ||
		text[PREFIX_LENGTH + TAG_DIGITS] != '\0')
	{
		errsave(fcinfo->context, errcode(ERRCODE_INVALID_TEXT_REPRESENTATION),
				errmsg("this is not a ue tag"),
				text[0] == '{' ? errhint("For an array of tags, write = ANY (...).")
				: strncmp(text, "ue-ciphertext:", strlen("ue-ciphertext:")) == 0
					? errhint("For the tag of a literal, write ue_tag('...'::ue_ciphertext).")
					: errhint("Work out the term's tags on the client, as \"ue tag\" does."),
				errhidesecrets());
		return (Datum) 0;
	}

	char *tag = palloc(UE_TAG_BYTES);

	(void) hex_decode(text + PREFIX_LENGTH, TAG_DIGITS, tag);
	PG_RETURN_POINTER(tag);
}

PG_FUNCTION_INFO_V1(uepg_tag_out);

Datum
uepg_tag_out(PG_FUNCTION_ARGS)
{
	char digits[TAG_DIGITS + 1] = "";

	(void) hex_encode(PG_GETARG_POINTER(0), UE_TAG_BYTES, digits);
	PG_RETURN_CSTRING(psprintf(UE_TAG_PREFIX "%s", digits));
}

/*
 * What a lookup calls is defined here.  PostgreSQL finds a built-in function that is declared under
 * another name by a linear search, which takes longer than the lookup itself.
 */
ENTRY_POINT(uepg_tag_recv, uuid_recv(fcinfo));

#define ORDER memcmp(PG_GETARG_POINTER(0), PG_GETARG_POINTER(1), UE_TAG_BYTES)

ENTRY_POINT(uepg_tag_eq, BoolGetDatum(ORDER == 0));
ENTRY_POINT(uepg_tag_ne, BoolGetDatum(ORDER != 0));
ENTRY_POINT(uepg_tag_lt, BoolGetDatum(ORDER < 0));
ENTRY_POINT(uepg_tag_le, BoolGetDatum(ORDER <= 0));
ENTRY_POINT(uepg_tag_gt, BoolGetDatum(ORDER > 0));
ENTRY_POINT(uepg_tag_ge, BoolGetDatum(ORDER >= 0));
ENTRY_POINT(uepg_tag_cmp, Int32GetDatum(ORDER));

Datum
tag_array(ue_bytes tags, Oid tag_type)
{
	int count = (int) (tags.size / UE_TAG_BYTES);
	Datum *elements = palloc(count * sizeof *elements);

	for (int i = 0; i < count; i++)
		elements[i] = PointerGetDatum((const char *) tags.data + (size_t) i * UE_TAG_BYTES);
	return PointerGetDatum(
		construct_array(elements, count, tag_type, UE_TAG_BYTES, false, TYPALIGN_CHAR));
}

PG_FUNCTION_INFO_V1(uepg_tag);

/* LEAKPROOF: only damage on disk makes it fail, and the message tells nothing of the value. */
Datum
uepg_tag(PG_FUNCTION_ARGS)
{
	ue_tag_info found = datum_tag(PG_GETARG_DATUM(0));

	if (found.label[0] == '\0')
		PG_RETURN_NULL();
	PG_RETURN_POINTER(memcpy(palloc(UE_TAG_BYTES), found.tag, UE_TAG_BYTES));
}

PG_FUNCTION_INFO_V1(uepg_tag_label);

Datum
uepg_tag_label(PG_FUNCTION_ARGS)
{
	ue_tag_info found = datum_tag(PG_GETARG_DATUM(0));

	if (found.label[0] == '\0')
		PG_RETURN_NULL();
	return CStringGetTextDatum(found.label);
}

PG_FUNCTION_INFO_V1(uepg_untag);

Datum
uepg_untag(PG_FUNCTION_ARGS)
{
	object_head head = datum_head(PG_GETARG_DATUM(0));
	ue_buffer untagged;
	ue_info header;

	check(ue_inspect(&header, UE_KIND_CIPHERTEXT, head_bytes(&head)));
	/* Given its own TOAST pointer back, an UPDATE keeps the chunks. */
	if (!ue_has_tag(head_bytes(&head)))
		return PG_GETARG_DATUM(0);
	check(ue_untag(&untagged, datum_bytes(PG_GETARG_DATUM(0))));
	return datum_from_buffer(&untagged);
}
