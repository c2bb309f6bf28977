#include <openssl/crypto.h>

#include "support.h"

#include "io/message.h"

size_t allocation_limit = SIZE_MAX;
jmp_buf after_leaving;

void
leave(int status)
{
	longjmp(after_leaving, 1);
}

static void *
limited_malloc(size_t size, const char *file, int line)
{
	REQUIRE(size <= allocation_limit);
	return malloc(size);
}

static void *
plain_realloc(void *memory, size_t size, const char *file, int line)
{
	return realloc(memory, size);
}

static void
plain_free(void *memory, const char *file, int line)
{
	free(memory);
}

int
LLVMFuzzerInitialize(int *argc, char ***argv)
{
	REQUIRE(CRYPTO_set_mem_functions(limited_malloc, plain_realloc, plain_free) == 1);
	for (uint8_t i = 0; i < N_FIXTURES; i++)
		(void) fixture_get(i * WITH_MAC);
	return 0;
}

const fixture *
fixture_get(uint8_t choices)
{
	static fixture fixtures[N_FIXTURES];
	bool is_module = (choices & IN_MODULE_SUITE) != 0;
	ue_suite first = (is_module ? UE_SUITE_128_MODULE : UE_SUITE_128_AES) |
					 ((choices & WITH_MAC) != 0 ? UE_SUITE_AUTHENTICATED : 0);
	fixture *made = &fixtures[fixture_index(choices)];
	uint8_t both[400];
	size_t size = 0;
	ue_buffer key;

	for (size_t epoch = 0; epoch < 2 && made->token.data == NULL; epoch++)
	{
		REQUIRE((epoch == 0 ? ue_keygen_searchable(&key, first)
							: ue_keyset_next_key(&key, made->keys,
												 is_module ? UE_SUITE_192_MODULE : UE_SUITE_DEFAULT,
												 UE_NEXT_NEW_TAGS)) == UE_OK);
		memcpy(both + size, key.data, key.size);
		size += key.size;
		ue_buffer_free(&key);
		ue_keyset_free(made->keys);
		REQUIRE(ue_keyset_load(&made->keys, (ue_bytes){both, size}) == UE_OK);
		REQUIRE((epoch == 0 ? ue_writer_key(&made->public_key, ue_keyset_at(made->keys, 0))
							: ue_tokengen(&made->token, ue_keyset_at(made->keys, 0),
										  ue_keyset_at(made->keys, 1))) == UE_OK);
	}
	return made;
}

void
apply_edits(uint8_t *target, size_t span, const uint8_t *edits, size_t size)
{
	for (size_t i = 0; i + 3 <= size; i += 3)
		target[load16(edits + i) % span] = edits[i + 2];
}
