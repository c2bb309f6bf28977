/* What the cmocka tests share: seeded randomness, and keys that are ready to use. */
#ifndef UE_TEST_SUPPORT_H
#define UE_TEST_SUPPORT_H

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "header.h"

#define assert_result(call, expected)                                                              \
	do                                                                                             \
	{                                                                                              \
		ue_result got = (call);                                                                    \
		if (got != (expected))                                                                     \
			fail_msg("%s gave %d: %s", #call, got, got == UE_OK ? "success" : ue_error_message()); \
	} while (0)
#define assert_ok(call) assert_result(call, UE_OK)
#define assert_says(phrase) assert_non_null(strstr(ue_error_message(), phrase))

#define STRING(literal) ((ue_bytes){literal, sizeof(literal) - 1})
#define NO_CONTEXT ((ue_bytes){0})

/* Replaces the system's generator, so that each run is the same.  Use it as a test's setup. */
int seed_randomness(void **state);
/* The generator fails after this many more calls; -1 for never. */
extern long random_calls_left;

#define SEEDED(test) cmocka_unit_test_setup(test, seed_randomness)

typedef struct party
{
	ue_keyset *keys;
	const ue_secret_key *secret;
	ue_buffer public_binary; /* what encrypts */
	ue_public_key *public_key;
	ue_encryptor *encryptor;
	ue_decryptor *decryptor;
} party;

/* What UE_TEST_SUITE names, or else the default; with a MAC if UE_TEST_AUTHENTICATE is set. */
ue_suite suite_under_test(void);

/* The epoch after previous, or a new keyring, by default in that suite, if previous is NULL. */
party party_new(const party *previous, ue_suite suite);
/* The newest key of the set, which the party takes over. */
party party_of(ue_keyset *keys);
/* The next epoch, with all the keys before it. */
party party_after(const ue_keyset *keys, unsigned flags);
void party_free(party *p);
ue_keyset *keys_with(const ue_keyset *keys, ue_bytes more);

typedef struct link_between
{
	ue_buffer binary;
	ue_token *token;
	ue_updater *updater;
} link_between;

link_between link_new(const party *from, const party *to, ue_token_type type);
void link_free(link_between *l);

/* The same bytes for the same size. */
ue_buffer sample_value(size_t size);
ue_buffer encrypted_sample(const party *p, size_t size, ue_bytes context, ue_mode mode);
void assert_opens_to_sample(const party *p, ue_buffer ciphertext, size_t size, ue_bytes context);
void update_in_place(ue_buffer *ciphertext, const link_between *l);
ue_info info_of(ue_buffer object);
layout layout_of(ue_buffer object);
/* Gives an untagged value a sound header with these facts. */
void forge_header(uint8_t *value, const ue_info *facts);

#endif
