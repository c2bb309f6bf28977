/*
 * The module suites compute on the stack.  Each operation runs twice on a stack of the test's own,
 * with the same public input and other secrets.  Whatever differs afterwards depends on a secret.
 */
#include <ucontext.h>

#include "support.h"

#include "keys.h"
#include "module/module.h"

#define STACK_BYTES ((size_t) 256 << 10)
/* For pointers.  A generator's key has 32 bytes. */
#define TOLERATED_BYTES 24

static _Alignas(64) uint8_t stacks[2][STACK_BYTES];
static party old_key, new_key;
static link_between rotation;
static ue_buffer value;
/* The secret that changes between the two runs. */
static uint8_t seed[SEED_BYTES];

/* Opened beforehand: what OpenSSL leaves of a hash is not for this test. */
static sample_sources sources;

static void
open_seeded(generator *source, bool is_secret)
{
	assert_ok(generator_open(source, "test", ONE_SUITE(UE_SUITE_192_MODULE),
							 PARTS({seed, is_secret ? sizeof seed : 0})));
}

static void
update(void)
{
	ue_buffer out;

	assert_ok(ue_update(&out, rotation.updater, ue_view(value)));
	ue_buffer_free(&out);
}

static void
encrypt(void)
{
	static uint8_t blocks[STACK_BYTES];

	assert_ok(module_encrypt(blocks, NULL, old_key.public_key->matrix.data, UE_SUITE_192_MODULE,
							 (ue_bytes){seed, sizeof seed}));
}

static void
expand_and_decrypt(void)
{
	static uint8_t payload[MODULE_BLOCK_PAYLOAD];
	expanded s;

	assert_ok(module_expand_secret(&s, UE_SUITE_192_MODULE, &sources.secret, sizeof payload));
	module_decrypt_block(payload, sizeof payload, value.data + sizeof(stored_ciphertext),
						 UE_SUITE_192_MODULE, s.data);
	release(s.data);
}

static void
make_token(void)
{
	static uint8_t rows[DIGITS * MAX_RANK * MESSAGE_POLYNOMIALS * DEGREE * COEFFICIENT_BYTES];
	suite_pair suites = {UE_SUITE_192_MODULE, UE_SUITE_192_MODULE};

	assert_ok(module_write_compact_rows(rows, suites, &sources.secret, &sources));
}

static void
leave_a_secret(void)
{
	uint8_t random[SEED_BYTES];

	assert_ok(generator_bytes(&sources.secret, (stream_index){0, 0}, random, sizeof random));
}

static size_t
bytes_that_differ(void (*operation)(void))
{
	static ucontext_t caller, callee;
	size_t differing = 0;

	/* The first run binds symbols and fills caches. */
	for (size_t run = 0; run < 3; run++)
	{
		memcpy(stacks[1], stacks[0], STACK_BYTES);
		memset(stacks[0], 0, STACK_BYTES);
		memset(seed, seed[0] + 77, sizeof seed);
		open_seeded(&sources.uniform, false);
		open_seeded(&sources.secret, true);
		open_seeded(&sources.errors, true);
		assert_int_equal(getcontext(&callee), 0);
		callee.uc_stack = (stack_t){.ss_sp = stacks[0], .ss_size = STACK_BYTES};
		callee.uc_link = &caller;
		makecontext(&callee, operation, 0);
		assert_int_equal(swapcontext(&caller, &callee), 0);
		close_sources(&sources);
	}
	for (size_t i = 0; i < STACK_BYTES; i++)
		differing += stacks[0][i] != stacks[1][i];
	return differing;
}

static void
no_secret_stays_on_the_stack(void **state)
{
	void (*const operations[])(void) = {update, encrypt, expand_and_decrypt, make_token};

	old_key = party_new(NULL, UE_SUITE_192_MODULE);
	new_key = party_new(&old_key, UE_SUITE_DEFAULT);
	rotation = link_new(&old_key, &new_key, UE_TOKEN_COMPACT);
	value = encrypted_sample(&old_key, 600, NO_CONTEXT, UE_MODE_FULL);
	assert_true(bytes_that_differ(leave_a_secret) > TOLERATED_BYTES);
	for (size_t k = 0; ue_kernel_available(k) != NULL; k++)
	{
		assert_ok(ue_kernel_select(ue_kernel_available(k)));
		for (size_t i = 0; i < COUNT_OF(operations); i++)
			assert_in_range(bytes_that_differ(operations[i]), 0, TOLERATED_BYTES);
	}
	ue_buffer_free(&value);
	link_free(&rotation);
	party_free(&new_key);
	party_free(&old_key);
}

int
main(void)
{
	const struct CMUnitTest tests[] = {SEEDED(no_secret_stays_on_the_stack)};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
