/* Any bytes as a label and a value.  Folding what is folded changes nothing. */
#include "support.h"

#include "term.h"

int
LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	static const ue_bytes folding = {"a:casefold", 10};
	ue_bytes input = {data, size};
	ue_buffer tags;
	term once, twice;

	/* U+FDFA has 3 bytes, and gives 33, and each of those gets room for a code point. */
	allocation_limit = 44 * min_size(size, UE_MAX_FOLDED_BYTES) + 4096;
	REQUIRE((ue_tags(&tags, fixture_get(0)->keys, input, (ue_bytes){0}) == UE_OK) ==
			label_is_valid(input));
	ue_buffer_free(&tags);
	if (term_of(&once, folding, input) == UE_OK && once.bytes.size <= UE_MAX_FOLDED_BYTES)
	{
		REQUIRE(term_of(&twice, folding, once.bytes) == UE_OK);
		REQUIRE(twice.bytes.size == once.bytes.size &&
				memcmp(twice.bytes.data, once.bytes.data, once.bytes.size) == 0);
		ue_buffer_free(&twice.folded);
	}
	ue_buffer_free(&once.folded);
	return 0;
}
