/*
 * For Valgrind, with the core built for it (UE_VALGRIND).  Seeds, MAC keys, chains, coins and
 * plaintexts are marked as undefined, so any branch or index that depends on one is reported.
 *
 * It names each suite and kernel that it has run.  With --leak it branches on a secret, to be
 * caught.
 */
#include <stdio.h>
#include <stdlib.h>

#include "base.h"

#define STRING(literal) ((ue_bytes){literal, sizeof(literal) - 1})

static void
expect(ue_result result, ue_result expected)
{
	if (result != expected)
	{
		(void) fprintf(stderr, "got %d, not %d: %s\n", result, expected, ue_error_message());
		exit(2);
	}
}

static bool
after_countdown(void *polls_left)
{
	return --*(int *) polls_left < 0;
}

static ue_buffer
through_text(ue_bytes object)
{
	ue_buffer text, back;

	expect(ue_to_text(&text, object), UE_OK);
	expect(ue_from_text(&back, UE_KIND_ANY, ue_view(text)), UE_OK);
	return back;
}

static ue_keyset *
keys_through_text(ue_buffer first, ue_buffer second)
{
	uint8_t both[400];
	char file[800];
	ue_buffer lines;
	ue_key_file parsed;

	memcpy(mempcpy(both, first.data, first.size), second.data, second.size);
	expect(ue_to_text(&lines, (ue_bytes){both, first.size + second.size}), UE_OK);

	char *end = stpcpy(mempcpy(file, lines.data, lines.size),
					   "\n# staged: 0123456789abcdef0123456789abcdef\n");

	ue_bytes content = {file, (size_t) (end - file)};

	expect(ue_file_kind(content) == UE_KIND_SECRET_KEY ? UE_OK : UE_ERR_FORMAT, UE_OK);
	expect(ue_key_file_parse(&parsed, content), UE_OK);
	return parsed.keys;
}

/* Without :casefold, since folding is not constant-time. */
static void
use_tags(ue_encryptor *encryptor, ue_updater *updater, ue_decryptor *decryptor,
		 const ue_keyset *keys)
{
	uint8_t value[20] = {0};
	ue_bytes term = {value, sizeof value};
	ue_buffer fresh, updated, out;
	ue_tag_verdict verdict;

	CLASSIFY(value, sizeof value);
	expect(ue_tags(&out, keys, STRING("a"), term), UE_OK);
	expect(ue_encrypt_searchable(&fresh, encryptor, keys, STRING("a"), term, STRING("1"),
								 UE_MODE_FULL),
		   UE_OK);
	expect(ue_update(&updated, updater, ue_view(fresh)), UE_OK);
	expect(ue_verify_tag(&verdict, decryptor, ue_view(updated)), UE_OK);
	expect(verdict == UE_TAG_RIGHT ? UE_OK : UE_ERR_TAG, UE_OK);
	/* Back to the shorter chain, so that the tag is checked and made afresh. */
	expect(ue_reencrypt(&out, decryptor, encryptor, ue_view(updated)), UE_OK);
}

static void
use_value(ue_encryptor *encryptor, ue_updater *updater, ue_decryptor *decryptor, ue_mode mode)
{
	uint8_t value[1500] = {0};
	uint8_t seed[UE_MIN_SEED_BYTES] = {0};
	ue_buffer fresh, updated, opened;
	ue_info info;

	CLASSIFY(value, sizeof value);
	CLASSIFY(seed, sizeof seed);
	expect(ue_encrypt(&fresh, encryptor, (ue_bytes){value, sizeof value}, STRING("1"), mode),
		   UE_OK);
	expect(ue_update(&updated, updater, ue_view(fresh)), UE_OK);
	expect(ue_update_seeded(&updated, updater, ue_view(fresh), (ue_bytes){seed, sizeof seed}),
		   UE_OK);
	expect(ue_decrypt(&opened, decryptor, ue_view(updated), STRING("1")), UE_OK);
	expect(ue_decrypt(&opened, decryptor, ue_view(updated), STRING("2")), UE_ERR_WRONG_CONTEXT);
	expect(ue_reencrypt(&opened, decryptor, encryptor, ue_view(updated)), UE_OK);
	expect(ue_inspect(&info, UE_KIND_CIPHERTEXT, ue_view(updated)), UE_OK);

	bool has_mac = ue_authenticates(info.key.suite);

	updated.data[updated.size - 1] ^= 0x80;
	expect(ue_verify(decryptor, ue_view(updated)), has_mac ? UE_ERR_NOT_AUTHENTIC : UE_ERR_DAMAGED);
	fresh.data[fresh.size - 1] ^= 0x80;
	if (has_mac)
		expect(ue_update(&updated, updater, ue_view(fresh)), UE_ERR_NOT_AUTHENTIC);
}

static void
cancel_after(int polls)
{
	static int polls_left;

	polls_left = polls;
	ue_set_cancel_hook(polls > 0 ? after_countdown : NULL, &polls_left);
}

/* The paper's suites take too long for whole keys and tokens.  Later rows take the same path. */
static void
use_suites(ue_suite old_suite, ue_suite new_suite)
{
	bool is_slow = ue_suite_batch(old_suite) > 1;
	ue_buffer old_key, new_key, public_binary, token_binary;
	ue_public_key *public_key;
	ue_token *token;
	ue_encryptor *encryptor;
	ue_updater *updater;
	ue_decryptor *decryptor;

	expect(ue_kernel_select("auto"), UE_OK);
	expect(ue_keygen_searchable(&old_key, old_suite), UE_OK);

	const ue_keyset *old_keys = keys_through_text(old_key, old_key);
	const ue_secret_key *from = ue_keyset_at(old_keys, 0);

	expect(ue_keyset_next_key(&new_key, old_keys, new_suite, UE_NEXT_NEW_TAGS), UE_OK);

	const ue_keyset *new_keys = keys_through_text(old_key, new_key);

	expect(ue_writer_key(&public_binary, from), UE_OK);
	expect(ue_public_key_load(&public_key, is_slow ? ue_view(public_binary)
												   : ue_view(through_text(ue_view(public_binary)))),
		   UE_OK);
	expect(ue_tokengen(&token_binary, from, ue_keyset_at(new_keys, 1)), UE_OK);
	expect(ue_token_load(&token, ue_view(through_text(ue_view(token_binary)))), UE_OK);
	expect(ue_encryptor_new(&encryptor, public_key), UE_OK);
	expect(ue_updater_new(&updater, token), UE_OK);
	expect(ue_decryptor_new(&decryptor, new_keys), UE_OK);
	expect(ue_pubkey(&public_binary, ue_keyset_at(new_keys, 1)), UE_OK);
	/* Past checking the keys, and through a few batches. */
	cancel_after(800);
	expect(ue_tokengen_public(&token_binary, from, ue_view(public_binary)),
		   is_slow ? UE_ERR_CANCELLED : UE_ERR_ARGUMENT);
	cancel_after(0);
	use_tags(encryptor, updater, decryptor, new_keys);
	for (size_t i = 0; ue_kernel_available(i) != NULL; i++)
	{
		expect(ue_kernel_select(ue_kernel_available(i)), UE_OK);
		use_value(encryptor, updater, decryptor, UE_MODE_FULL);
		use_value(encryptor, updater, decryptor, UE_MODE_ENVELOPE);
		/* Key generation, at least as far as its first product with the secret matrix. */
		cancel_after(20);
		expect(ue_pubkey(&public_binary, from), is_slow ? UE_ERR_CANCELLED : UE_OK);
		cancel_after(0);
		printf("%s%s %s\n", ue_suite_name(old_suite), ue_authenticates(old_suite) ? "+mac" : "",
			   ue_kernel_name());
	}
}

int
main(int argc, char **argv)
{
	ue_buffer key;

	if (argc > 1 && strcmp(argv[1], "--leak") == 0)
	{
		expect(ue_keygen(&key, UE_SUITE_128_MODULE), UE_OK);
		return (key.data[40] & 1) != 0 ? puts("odd") < 0 : putchar('e') < 0;
	}
	use_suites(UE_SUITE_128_AES, UE_SUITE_128_SHAKE);
	use_suites(UE_SUITE_128_MODULE, UE_SUITE_192_MODULE);
	use_suites(UE_SUITE_128_MODULE | UE_SUITE_AUTHENTICATED, UE_SUITE_DEFAULT);
	return 0;
}
