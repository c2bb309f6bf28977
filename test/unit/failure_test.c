/* A failed allocation, generator or cancel gives an error, and no output, leak or residue. */
#include <malloc.h>
#include <openssl/crypto.h>
#include <stdlib.h>

#include "support.h"

#include "lwe/params.h"
#include "mac.h"

static long allocations_left = -1;
static long live_allocations;
static long polls_left;
static bool fault_was_hit;
static long freed_with_secret;

static party first_key;
static party old_key;
static party new_key;
static link_between rotation;
static ue_buffer ciphertext;
static ue_buffer key_text;
static uint8_t mac_keys[2][MAC_KEY_BYTES];

#define LABEL STRING("a:casefold")
#define PLAINTEXT                                                                                  \
	"a plaintext that must not stay in freed memory, and that is longer than one block can hold "  \
	"on its own"

static void *
failing_malloc(size_t size, const char *file, int line)
{
	if (allocations_left >= 0 && allocations_left-- == 0)
	{
		fault_was_hit = true;
		return NULL;
	}
	live_allocations++;
	return calloc(1, size);
}

static void *
plain_realloc(void *memory, size_t size, const char *file, int line)
{
	live_allocations += memory == NULL;
	return realloc(memory, size);
}

static void
searching_free(void *memory, const char *file, int line)
{
	size_t size = memory != NULL ? malloc_usable_size(memory) : 0;

	if (key_text.data != NULL && size > 0 && size < 100000)
		freed_with_secret +=
			memmem(memory, size, PLAINTEXT, 32) != NULL ||
			memmem(memory, size, old_key.secret->seed, SEED_BYTES) != NULL ||
			memmem(memory, size, mac_keys[0], MAC_KEY_BYTES) != NULL ||
			memmem(memory, size, mac_keys[1], MAC_KEY_BYTES) != NULL ||
			memmem(memory, size, new_key.secret->chain.links, LINK_BYTES) != NULL ||
			memmem(memory, size, new_key.secret->chain.links + LINK_BYTES, LINK_BYTES) != NULL;
	live_allocations -= memory != NULL;
	free(memory);
}

static int
set_up(void **state)
{
	assert_int_equal(seed_randomness(state), 0);
	first_key = party_new(NULL, UE_SUITE_DEFAULT);
	old_key = party_after(first_key.keys, UE_NEXT_SEARCH);
	new_key = party_after(old_key.keys, UE_NEXT_NEW_TAGS);
	rotation = link_new(&old_key, &new_key, UE_TOKEN_COMPACT);
	assert_ok(ue_encrypt_searchable(&ciphertext, old_key.encryptor, old_key.keys, LABEL,
									STRING(PLAINTEXT), STRING("c"), UE_MODE_FULL));
	assert_ok(derive_mac_key(mac_keys[0], old_key.secret));
	assert_ok(derive_mac_key(mac_keys[1], new_key.secret));
	assert_ok(ue_to_text(&key_text, ue_secret_key_bytes(old_key.secret)));
	return 0;
}

static int
tear_down(void **state)
{
	ue_buffer_free(&key_text);
	ue_buffer_free(&ciphertext);
	link_free(&rotation);
	party_free(&new_key);
	party_free(&old_key);
	party_free(&first_key);
	return 0;
}

typedef enum operation
{
	KEYGEN,
	ENCRYPT,
	ENCRYPT_SEARCHABLE,
	UPDATE,
	REENCRYPT, /* these draw randomness */
	PUBKEY,
	TOKENGEN,
	TOKENGEN_PUBLIC,
	DECRYPT,
	TAGS,
	UPDATE_SEEDED, /* and these can be cancelled too */
	PARSE,
	DESCRIBE,
	N_OPERATIONS
} operation;

typedef struct tools
{
	ue_public_key *key;
	ue_token *token;
	ue_encryptor *encryptor;
	ue_decryptor *decryptor;
	ue_updater *updater;
} tools;

static bool
has_public_tokens(void)
{
	return family_of(suite_under_test())->write_public_rows != NULL;
}

static ue_result
perform(operation op, ue_buffer *out, tools *t)
{
	if (op == ENCRYPT || op == ENCRYPT_SEARCHABLE || op == REENCRYPT)
	{
		TRY(ue_public_key_load(&t->key, ue_view(new_key.public_binary)));
		TRY(ue_encryptor_new(&t->encryptor, t->key));
	}
	if (op == UPDATE || op == UPDATE_SEEDED)
	{
		TRY(ue_token_load(&t->token, ue_view(rotation.binary)));
		TRY(ue_updater_new(&t->updater, t->token));
	}
	TRY(ue_decryptor_new(&t->decryptor, new_key.keys));
	switch (op)
	{
		case KEYGEN:
			return ue_keygen(out, has_public_tokens() ? UE_SUITE_128_SHAKE : suite_under_test());
		case ENCRYPT:
			return ue_encrypt(out, t->encryptor, STRING(PLAINTEXT), STRING("c"), UE_MODE_FULL);
		case ENCRYPT_SEARCHABLE:
			return ue_encrypt_searchable(out, t->encryptor, new_key.keys, LABEL, STRING(PLAINTEXT),
										 STRING("c"), UE_MODE_FULL);
		case TAGS:
			return ue_tags(out, new_key.keys, LABEL, STRING(PLAINTEXT));
		case UPDATE:
			return ue_update(out, t->updater, ue_view(ciphertext));
		case REENCRYPT:
			return ue_reencrypt(out, t->decryptor, t->encryptor, ue_view(ciphertext));
		case PUBKEY:
			return ue_writer_key(out, old_key.secret);
		case TOKENGEN:
			return ue_tokengen(out, old_key.secret, new_key.secret);
		case TOKENGEN_PUBLIC:
			return has_public_tokens()
					   ? ue_tokengen_public(out, old_key.secret, ue_view(new_key.public_binary))
					   : ue_tokengen(out, first_key.secret, new_key.secret);
		case DECRYPT:
			return ue_decrypt(out, t->decryptor, ue_view(ciphertext), STRING("c"));
		case UPDATE_SEEDED:
			return ue_update_seeded(out, t->updater, ue_view(ciphertext),
									STRING("sixteen bytes..."));
		case PARSE:
			return ue_from_text(out, UE_KIND_ANY, ue_view(key_text));
		default:
			return ue_describe(out, ue_secret_key_bytes(old_key.secret));
	}
}

/* Without OpenSSL's error queue, which keeps buffers for the next error. */
static long
count_allocations(void)
{
	OPENSSL_thread_stop();
	return live_allocations;
}

static ue_result
perform_cleanly(operation op)
{
	long live_before = count_allocations();
	ue_buffer out = {0};
	tools t = {0};
	ue_result result = perform(op, &out, &t);

	assert_int_equal(out.data != NULL, result == UE_OK);
	ue_buffer_free(&out);
	ue_updater_free(t.updater);
	ue_decryptor_free(t.decryptor);
	ue_encryptor_free(t.encryptor);
	ue_token_free(t.token);
	ue_public_key_free(t.key);
	assert_int_equal(count_allocations(), live_before);
	assert_int_equal(freed_with_secret, 0);
	return result;
}

/* OpenSSL keeps what it allocates on first use. */
static void
warm_up(void)
{
	for (long n = 0; n < 400; n++)
	{
		ue_buffer out;

		allocations_left = n % 200;
		(void) (ue_reencrypt(&out, new_key.decryptor, new_key.encryptor, ue_view(ciphertext)) ==
				UE_OK);
		ue_buffer_free(&out);
	}
	allocations_left = -1;
}

/* Each of the first allocations in turn; the later ones repeat them, row after row. */
static void
failed_allocations(void **state)
{
	warm_up();
	for (operation op = 0; op < N_OPERATIONS; op++)
	{
		fault_was_hit = true;
		for (long n = 0; fault_was_hit; n = n < 100 ? n + 1 : n * 2)
		{
			fault_was_hit = false;
			allocations_left = n;

			ue_result result = perform_cleanly(op);

			allocations_left = -1;
			assert_true(fault_was_hit ? result == UE_ERR_MEMORY || result == UE_ERR_OPENSSL
									  : result == UE_OK && n > 0);
		}
	}
}

static void
a_failing_generator(void **state)
{
	for (operation op = 0; op <= REENCRYPT; op++)
	{
		random_calls_left = 1000;
		assert_ok(perform_cleanly(op));
		assert_true(random_calls_left < 1000);
		for (long calls = 1000 - random_calls_left; calls-- > 0;)
		{
			random_calls_left = calls;
			assert_result(perform_cleanly(op), UE_ERR_OPENSSL);
		}
	}
	random_calls_left = -1;
}

static bool
after_countdown(void *unused)
{
	return fault_was_hit = polls_left-- <= 0;
}

static void
cancels(void **state)
{
	ue_set_cancel_hook(after_countdown, NULL);
	for (operation op = 0; op <= UPDATE_SEEDED; op++)
	{
		fault_was_hit = true;
		for (long n = 0; fault_was_hit; n = n * 3 + 1)
		{
			polls_left = n;

			ue_result result = perform_cleanly(op);

			assert_true(fault_was_hit ? result == UE_ERR_CANCELLED : result == UE_OK && n > 0);
		}
	}
	ue_set_cancel_hook(NULL, NULL);
}

/* A whole matrix at ue256 is one allocation of 1 MiB. */
static void
a_decryptor_keeps_matrices_up_to_64_mib(void **state)
{
	enum
	{
		KEYS = 68
	};

	stored_secret_key keys[KEYS];
	ue_buffer values[KEYS];
	party all = {0};

	for (size_t i = 0; i < KEYS; i++)
	{
		party tenant = party_new(NULL, UE_SUITE_256_AES);

		keys[i] = *(const stored_secret_key *) tenant.secret->binary.data;
		values[i] = encrypted_sample(&tenant, BLOCK_PAYLOAD, NO_CONTEXT, UE_MODE_FULL);
		party_free(&tenant);
	}
	assert_ok(ue_keyset_load(&all.keys, (ue_bytes){keys, sizeof keys}));
	assert_ok(ue_decryptor_new(&all.decryptor, all.keys));

	long live_before = count_allocations();

	for (size_t i = 0; i < 3 * KEYS; i++)
		assert_opens_to_sample(&all, values[i % KEYS], BLOCK_PAYLOAD, NO_CONTEXT);
	assert_int_equal(count_allocations() - live_before, 64);
	for (size_t i = 0; i < KEYS; i++)
		ue_buffer_free(&values[i]);
	party_free(&all);
}

static void
the_search_of_freed_memory_finds_what_is_left_there(void **state)
{
	OPENSSL_free(OPENSSL_strdup(PLAINTEXT));
	assert_int_equal(freed_with_secret, 1);
	freed_with_secret = 0;
}

int
main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(failed_allocations),
		cmocka_unit_test(a_failing_generator),
		cmocka_unit_test(cancels),
		cmocka_unit_test(a_decryptor_keeps_matrices_up_to_64_mib),
		cmocka_unit_test(the_search_of_freed_memory_finds_what_is_left_there),
	};

	if (CRYPTO_set_mem_functions(failing_malloc, plain_realloc, searching_free) != 1)
		return EXIT_FAILURE;
	/* That one names its own suite, so it need not run again. */
	if (getenv("UE_TEST_SUITE") != NULL)
		cmocka_set_skip_filter("a_decryptor_keeps_*");
	return cmocka_run_group_tests(tests, set_up, tear_down);
}
