/* Any bytes as the text or binary form of each kind, and as a key file. */
#include "support.h"

#include "io/encoding.h"

static void
check_accepted(ue_kind kind, ue_bytes object)
{
	ue_buffer form, back, json;

	REQUIRE(ue_describe(&json, object) == UE_OK && strlen((const char *) json.data) == json.size);
	REQUIRE(ue_to_text(&form, object) == UE_OK &&
			ue_from_text(&back, kind, ue_view(form)) == UE_OK);
	REQUIRE(back.size == object.size && memcmp(back.data, object.data, back.size) == 0);
	ue_buffer_free(&json);
	ue_buffer_free(&form);
	ue_buffer_free(&back);
}

int
LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	ue_bytes input = {data, size};
	text file = {0};

	allocation_limit = 8 * size + 4096;
	text_append(&file, data, size);
	narrow_utf16(&file);
	for (ue_kind kind = UE_KIND_ANY; kind <= UE_KIND_WRITER_KEY; kind++)
	{
		ue_buffer object;

		if (ue_validate(kind, input) == UE_OK)
			check_accepted(kind, input);
		if (ue_from_text(&object, kind, file.size == size ? input : text_bytes(file)) == UE_OK)
			check_accepted(kind, ue_view(object));
		ue_buffer_free(&object);
	}
	text_free(&file);

	ue_key_file parsed;

	if (ue_key_file_parse(&parsed, input) == UE_OK)
		REQUIRE(ue_file_kind(input) != UE_KIND_ANY &&
				(parsed.keys == NULL) != (parsed.lone_key.data == NULL));
	ue_keyset_free(parsed.keys);
	ue_buffer_free(&parsed.lone_key);
	return 0;
}
