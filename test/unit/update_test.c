/* Tokens and updates.  test/reference checks their bytes, and noise_test.c all suites. */
#include "support.h"

#include "integrity.h"
#include "secret_key.h"

static party epochs[3];
static party stranger;
static link_between first;
static link_between second;

static int
make_keys(void **state)
{
	assert_int_equal(seed_randomness(state), 0);
	for (size_t i = 0; i < COUNT_OF(epochs); i++)
		epochs[i] = party_new(i == 0 ? NULL : &epochs[i - 1], UE_SUITE_DEFAULT);
	stranger = party_new(NULL, UE_SUITE_DEFAULT);
	first = link_new(&epochs[0], &epochs[1], UE_TOKEN_COMPACT);
	second = link_new(&epochs[1], &epochs[2], UE_TOKEN_COMPACT);
	return 0;
}

static int
free_keys(void **state)
{
	link_free(&first);
	link_free(&second);
	party_free(&stranger);
	for (size_t i = 0; i < COUNT_OF(epochs); i++)
		party_free(&epochs[i]);
	return 0;
}

static void
a_batch_of_every_length_keeps_its_order(void **state)
{
	enum
	{
		COUNT = 400
	};

	ue_buffer old[COUNT];
	ue_bytes views[COUNT];
	ue_buffer updated[COUNT];

	for (size_t i = 0; i < COUNT; i++)
	{
		old[i] = encrypted_sample(&epochs[i % 7 == 0], i, STRING("c"),
								  i % 5 == 0 ? UE_MODE_ENVELOPE : UE_MODE_FULL);
		views[i] = ue_view(old[i]);
	}
	assert_ok(ue_update_many(updated, first.updater, views, COUNT));
	for (size_t i = 0; i < COUNT; i++)
	{
		assert_opens_to_sample(&epochs[1], updated[i], i, STRING("c"));
		assert_int_equal(memcmp(updated[i].data, old[i].data, old[i].size) == 0, i % 7 == 0);
		assert_int_equal(ue_is_rotated((ue_info[]){info_of(updated[i])}), i % 7 != 0);
		ue_buffer_free(&old[i]);
		ue_buffer_free(&updated[i]);
	}
}

static void
only_the_old_key_and_later_ones_are_taken(void **state)
{
	ue_buffer skipped = encrypted_sample(&epochs[0], 5, NO_CONTEXT, UE_MODE_FULL);
	ue_buffer foreign = encrypted_sample(&stranger, 5, NO_CONTEXT, UE_MODE_FULL);
	ue_buffer later = encrypted_sample(&epochs[2], 5, NO_CONTEXT, UE_MODE_FULL);
	party twin = party_new(&epochs[0], UE_SUITE_DEFAULT);
	ue_buffer stray = encrypted_sample(&twin, 5, NO_CONTEXT, UE_MODE_FULL);
	ue_buffer updated[2];

	assert_result(ue_update(updated, second.updater, ue_view(skipped)), UE_ERR_WRONG_KEY);
	assert_says(ue_key_to_text(ue_secret_key_name(epochs[0].secret)).id);
	assert_says(ue_key_to_text(ue_secret_key_name(epochs[1].secret)).id);
	assert_result(ue_update(updated, first.updater, ue_view(stray)), UE_ERR_WRONG_KEY);
	assert_result(
		ue_update_many(updated, first.updater, (ue_bytes[]){ue_view(skipped), ue_view(foreign)}, 2),
		UE_ERR_WRONG_KEY);
	assert_null(updated[0].data);
	assert_ok(ue_update(updated, first.updater, ue_view(later)));
	assert_memory_equal(updated[0].data, later.data, later.size);
	ue_buffer_free(updated);
	ue_buffer_free(&stray);
	ue_buffer_free(&later);
	ue_buffer_free(&foreign);
	ue_buffer_free(&skipped);
	party_free(&twin);
}

static void
tokens_lead_forward_and_compact_ones_stay_in_the_keyring(void **state)
{
	ue_buffer token;

	assert_result(ue_tokengen(&token, epochs[1].secret, epochs[0].secret), UE_ERR_ARGUMENT);
	assert_result(ue_tokengen(&token, epochs[1].secret, epochs[1].secret), UE_ERR_ARGUMENT);
	assert_result(ue_tokengen(&token, stranger.secret, epochs[1].secret), UE_ERR_ARGUMENT);
	assert_result(ue_tokengen_public(&token, epochs[1].secret, ue_view(epochs[0].public_binary)),
				  UE_ERR_ARGUMENT);
	assert_ok(ue_tokengen(&token, epochs[0].secret, epochs[1].secret));
	assert_memory_equal(token.data, first.binary.data, first.binary.size);
	ue_buffer_free(&token);
}

static void
a_public_token_hands_values_to_another_keyring(void **state)
{
	party giver = party_new(NULL, UE_SUITE_128_AES);
	party taker = party_new(NULL, UE_SUITE_128_AES);
	link_between handover = link_new(&giver, &taker, UE_TOKEN_PUBLIC);
	ue_buffer value = encrypted_sample(&giver, 300, STRING("c"), UE_MODE_FULL);

	update_in_place(&value, &handover);
	assert_opens_to_sample(&taker, value, 300, STRING("c"));
	party_free(&taker);
	party_free(&giver);
	ue_buffer_free(&value);
	link_free(&handover);
}

/* Lengths and modes are mixed, one value is longer than a batch, and one needs no update. */
static void
a_seeded_batch_equals_its_single_updates(void **state)
{
	enum
	{
		COUNT = 90
	};

	ue_buffer old[COUNT];
	ue_bytes given[COUNT];
	ue_buffer updated[COUNT];

	for (size_t i = 0; i < COUNT; i++)
	{
		old[i] = encrypted_sample(&epochs[i == 7], i == 40 ? 9000 : i * i % 300, NO_CONTEXT,
								  i % 9 == 0 ? UE_MODE_ENVELOPE : UE_MODE_FULL);
		given[i] = ue_view(old[i == 21 ? 20 : i]);
	}
	assert_result(
		ue_update_many_seeded(updated, first.updater, given, COUNT, STRING("fifteen bytes..")),
		UE_ERR_ARGUMENT);
	assert_null(updated[COUNT - 1].data);
	assert_ok(
		ue_update_many_seeded(updated, first.updater, given, COUNT, STRING("sixteen bytes...")));
	for (size_t i = 0; i < COUNT; i++)
	{
		ue_buffer single;

		assert_ok(ue_update_seeded(&single, first.updater, given[i], STRING("sixteen bytes...")));
		assert_int_equal(updated[i].size, single.size);
		assert_memory_equal(updated[i].data, single.data, single.size);
		ue_buffer_free(&single);
		ue_buffer_free(&updated[i]);
	}
	for (size_t i = 0; i < COUNT; i++)
		ue_buffer_free(&old[i]);
}

static void
a_seeded_update_is_the_same_on_every_kernel(void **state)
{
	ue_buffer old = encrypted_sample(&epochs[0], 9000, NO_CONTEXT, UE_MODE_FULL);
	ue_buffer expected;
	ue_buffer updated;

	assert_result(
		ue_update_seeded(&updated, first.updater, ue_view(old), STRING("fifteen bytes..")),
		UE_ERR_ARGUMENT);
	assert_ok(ue_update_seeded(&expected, first.updater, ue_view(old), STRING("sixteen bytes...")));
	assert_opens_to_sample(&epochs[1], expected, 9000, NO_CONTEXT);
	for (size_t i = 0; ue_kernel_available(i) != NULL; i++)
	{
		assert_ok(ue_kernel_select(ue_kernel_available(i)));
		assert_string_equal(ue_kernel_name(), ue_kernel_available(i));
		assert_ok(
			ue_update_seeded(&updated, first.updater, ue_view(old), STRING("sixteen bytes...")));
		assert_memory_equal(updated.data, expected.data, expected.size);
		ue_buffer_free(&updated);
	}
	assert_result(ue_kernel_select("abacus"), UE_ERR_ARGUMENT);
	assert_ok(ue_kernel_select("auto"));
	ue_buffer_free(&expected);
	ue_buffer_free(&old);
}

static void
the_old_key_fails_even_if_the_header_is_forged_back(void **state)
{
	for (ue_mode mode = UE_MODE_FULL; mode <= UE_MODE_ENVELOPE; mode++)
	{
		ue_buffer value = encrypted_sample(&epochs[0], 11, NO_CONTEXT, mode);
		ue_info before = info_of(value);

		update_in_place(&value, &first);
		forge_header(value.data, &before);
		assert_result(ue_verify(epochs[0].decryptor, ue_view(value)), UE_ERR_DAMAGED);
		assert_says("authentication");
		ue_buffer_free(&value);
	}
}

static void
a_key_with_a_false_seed_makes_no_token(void **state)
{
	ue_bytes real = epochs[0].secret->binary;
	ue_buffer forged = sample_value(real.size);
	ue_keyset *keys;
	ue_buffer token;

	memcpy(forged.data, real.data, real.size);
	((stored_secret_key *) forged.data)->seed[0] ^= 1;
	assert_ok(secret_key_finish(forged.data, forged.size));
	assert_ok(ue_keyset_load(&keys, ue_view(forged)));
	assert_result(ue_tokengen(&token, ue_keyset_at(keys, 0), epochs[1].secret), UE_ERR_DAMAGED);
	assert_result(
		ue_tokengen_public(&token, ue_keyset_at(keys, 0), ue_view(epochs[1].public_binary)),
		family_of(suite_under_test()) == &lwe_family ? UE_ERR_DAMAGED : UE_ERR_ARGUMENT);
	ue_keyset_free(keys);
	ue_buffer_free(&forged);
}

static void
flip_and_cut(ue_buffer object, ue_kind kind)
{
	/* Every byte of the headers, and then a spread that ends on the last. */
	for (size_t at = 0; at < object.size;
		 at = at < 200 || at == object.size - 1 ? at + 1 : min_size(at * 3 / 2, object.size - 1))
	{
		object.data[at] ^= (uint8_t) (1 << at % 8);
		assert_int_not_equal(ue_validate(kind, ue_view(object)), UE_OK);
		object.data[at] ^= (uint8_t) (1 << at % 8);
		assert_int_not_equal(ue_validate(kind, (ue_bytes){object.data, at}), UE_OK);
	}
	assert_int_not_equal(ue_validate(kind, (ue_bytes){object.data, object.size + 1}), UE_OK);
	assert_ok(ue_validate(kind, ue_view(object)));
}

static void
any_damage_to_a_key_or_token_is_refused(void **state)
{
	ue_buffer secret;

	assert_ok(ue_keygen(&secret, suite_under_test()));
	flip_and_cut(secret, UE_KIND_SECRET_KEY);
	flip_and_cut(epochs[0].public_binary, UE_KIND_PUBLIC_KEY);
	flip_and_cut(first.binary, UE_KIND_TOKEN);
	ue_buffer_free(&secret);
}

static void
a_token_cannot_carry_another_key_than_it_names(void **state)
{
	ue_buffer forged;

	assert_ok(ue_tokengen(&forged, epochs[0].secret, epochs[1].secret));

	stored_token *token = (stored_token *) forged.data;

	/* First the whole key, then its matrix alone under the right name. */
	for (int keeps_name = 0; keeps_name <= 1; keeps_name++)
	{
		memcpy(token->body, stranger.public_binary.data, stranger.public_binary.size);
		memcpy(token->body, epochs[1].public_binary.data, keeps_name * sizeof(stored_prefix));
		assert_ok(token_finish(token, forged.size));
		assert_result(ue_validate(UE_KIND_TOKEN, ue_view(forged)), UE_ERR_DAMAGED);
	}
	ue_buffer_free(&forged);
}

int
main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_batch_of_every_length_keeps_its_order),
		cmocka_unit_test(only_the_old_key_and_later_ones_are_taken),
		cmocka_unit_test(tokens_lead_forward_and_compact_ones_stay_in_the_keyring),
		cmocka_unit_test(a_public_token_hands_values_to_another_keyring),
		cmocka_unit_test(a_seeded_batch_equals_its_single_updates),
		cmocka_unit_test(a_seeded_update_is_the_same_on_every_kernel),
		cmocka_unit_test(the_old_key_fails_even_if_the_header_is_forged_back),
		cmocka_unit_test(a_key_with_a_false_seed_makes_no_token),
		cmocka_unit_test(any_damage_to_a_key_or_token_is_refused),
		cmocka_unit_test(a_token_cannot_carry_another_key_than_it_names),
	};

	return cmocka_run_group_tests(tests, make_keys, free_keys);
}
