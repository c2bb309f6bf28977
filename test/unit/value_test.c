/* Encrypting and decrypting. */
#include "support.h"

static void
round_trip(const party *p, size_t size, ue_bytes context, ue_mode mode)
{
	ue_buffer ciphertext = encrypted_sample(p, size, context, mode);

	assert_ok(ue_validate(UE_KIND_CIPHERTEXT, ue_view(ciphertext)));
	assert_opens_to_sample(p, ciphertext, size, context);
	ue_buffer_free(&ciphertext);
}

static void
every_length_across_three_blocks_in_the_family(void **state)
{
	for (ue_suite suite = UE_SUITE_128_AES; ue_suite_name(suite) != NULL; suite++)
	{
		if (family_of(suite) != family_of(suite_under_test()))
			continue;

		party p = party_new(NULL, suite);

		for (size_t size = 0; size <= 3 * family_of(suite)->block_payload; size++)
		{
			round_trip(&p, size, NO_CONTEXT, UE_MODE_FULL);
			round_trip(&p, size, STRING("row 7"), UE_MODE_FULL);
			round_trip(&p, size, size % 2 == 0 ? NO_CONTEXT : STRING("row 7"), UE_MODE_ENVELOPE);
		}
		party_free(&p);
	}
}

static void
sizes_are_as_documented(void **state)
{
	static const struct
	{
		ue_suite suite;
		uint32_t budget;
		size_t sizes[3];
	} documented[] = {{UE_SUITE_128_AES, 1006, {2992, 3120, 2736 + 1008 + 16}},
					  {UE_SUITE_128_MODULE, 134, {1712, 1792, 1552 + 1008 + 16}},
					  {UE_SUITE_192_MODULE, 83, {2608, 2688, 2448 + 1008 + 16}}};

	for (size_t d = 0; d < COUNT_OF(documented); d++)
	{
		party p = party_new(NULL, documented[d].suite);
		ue_buffer values[] = {encrypted_sample(&p, 11, NO_CONTEXT, UE_MODE_FULL),
							  encrypted_sample(&p, 11, STRING("1"), UE_MODE_FULL),
							  encrypted_sample(&p, 1000, NO_CONTEXT, UE_MODE_ENVELOPE)};

		for (size_t i = 0; i < COUNT_OF(values); i++)
		{
			assert_int_equal(values[i].size, documented[d].sizes[i]);
			assert_int_equal(info_of(values[i]).updates_left, documented[d].budget);
			ue_buffer_free(&values[i]);
		}
		party_free(&p);
	}
}

static void
the_limits_are_exact(void **state)
{
	party p = party_new(NULL, UE_SUITE_DEFAULT);
	ue_buffer refused;

	round_trip(&p, UE_MAX_FULL_BYTES, STRING("c"), UE_MODE_FULL);
	round_trip(&p, UE_MAX_ENVELOPE_BYTES, STRING("c"), UE_MODE_ENVELOPE);
	/* The data is never read. */
	assert_result(ue_encrypt(&refused, p.encryptor, (ue_bytes){"", UE_MAX_FULL_BYTES + 1},
							 NO_CONTEXT, UE_MODE_FULL),
				  UE_ERR_TOO_LARGE);
	assert_result(ue_encrypt(&refused, p.encryptor, (ue_bytes){"", UE_MAX_ENVELOPE_BYTES + 1},
							 NO_CONTEXT, UE_MODE_ENVELOPE),
				  UE_ERR_TOO_LARGE);
	assert_result(
		ue_encrypt(&refused, p.encryptor, (ue_bytes){"", SIZE_MAX}, NO_CONTEXT, UE_MODE_ENVELOPE),
		UE_ERR_TOO_LARGE);
	assert_null(refused.data);
	party_free(&p);
}

static void
wrong_key_and_wrong_context_are_told_apart(void **state)
{
	party p = party_new(NULL, UE_SUITE_DEFAULT);
	party next = party_new(&p, UE_SUITE_DEFAULT);
	ue_buffer bound = encrypted_sample(&p, 20, STRING("1"), UE_MODE_FULL);
	ue_buffer unbound = encrypted_sample(&p, 20, NO_CONTEXT, UE_MODE_FULL);
	ue_buffer value;

	assert_result(ue_decrypt(&value, next.decryptor, ue_view(bound), STRING("1")),
				  UE_ERR_WRONG_KEY);
	assert_result(ue_decrypt(&value, p.decryptor, ue_view(bound), STRING("2")),
				  UE_ERR_WRONG_CONTEXT);
	assert_result(ue_decrypt(&value, p.decryptor, ue_view(bound), NO_CONTEXT),
				  UE_ERR_WRONG_CONTEXT);
	assert_result(ue_decrypt(&value, p.decryptor, ue_view(unbound), STRING("1")),
				  UE_ERR_WRONG_CONTEXT);
	assert_null(value.data);
	assert_ok(ue_verify(p.decryptor, ue_view(bound)));
	ue_buffer_free(&bound);
	ue_buffer_free(&unbound);
	party_free(&next);
	party_free(&p);
}

/* Whether it is one of the two top bits of a word of c2, or in the paper's suites of any word. */
static bool
is_top_bit(const layout *l, size_t bit)
{
	ue_suite suite = l->info.key.suite;
	size_t c2 = 8 * (l->blocks_at + family_of(suite)->block_size(suite, 0));

	return family_of(suite) == &lwe_family ? bit % 16 >= 14 : bit >= c2 && (bit - c2) % 10 >= 8;
}

/* A flip in a word's low bits is only more noise.  Any other must be an error. */
static void
no_flipped_bit_gives_a_wrong_value(void **state)
{
	party p = party_new(NULL, UE_SUITE_DEFAULT);

	for (ue_mode mode = UE_MODE_FULL; mode <= UE_MODE_ENVELOPE; mode++)
	{
		ue_buffer ciphertext = encrypted_sample(&p, 11, STRING("1"), mode);
		layout l = layout_of(ciphertext);

		for (size_t bit = 0; bit < 8 * ciphertext.size; bit++)
		{
			bool is_exact =
				bit / 8 < sizeof(stored_ciphertext) || bit / 8 >= l.tail_at || is_top_bit(&l, bit);

			ciphertext.data[bit / 8] ^= (uint8_t) (1 << bit % 8);
			if (ue_verify(p.decryptor, ue_view(ciphertext)) == UE_OK)
			{
				assert_false(is_exact);
				assert_opens_to_sample(&p, ciphertext, 11, STRING("1"));
			}
			ciphertext.data[bit / 8] ^= (uint8_t) (1 << bit % 8);
		}
		ue_buffer_free(&ciphertext);
	}
	party_free(&p);
}

static void
encrypting_anew_keeps_mode_and_context_and_changes_the_secret(void **state)
{
	party p = party_new(NULL, UE_SUITE_DEFAULT);
	party next = party_new(&p, UE_SUITE_192_SHAKE);
	ue_buffer old = encrypted_sample(&p, 100, STRING("1"), UE_MODE_ENVELOPE);
	ue_buffer fresh;

	assert_ok(ue_reencrypt(&fresh, p.decryptor, next.encryptor, ue_view(old)));
	assert_opens_to_sample(&next, fresh, 100, STRING("1"));
	assert_int_equal(info_of(fresh).mode, UE_MODE_ENVELOPE);
	assert_int_equal(info_of(fresh).updates_left, 735);
	assert_memory_not_equal(old.data + old.size - 100, fresh.data + fresh.size - 100, 100);
	ue_buffer_free(&old);
	ue_buffer_free(&fresh);
	party_free(&next);
	party_free(&p);
}

int
main(void)
{
	const struct CMUnitTest tests[] = {
		SEEDED(every_length_across_three_blocks_in_the_family),
		SEEDED(sizes_are_as_documented),
		SEEDED(the_limits_are_exact),
		SEEDED(wrong_key_and_wrong_context_are_told_apart),
		SEEDED(no_flipped_bit_gives_a_wrong_value),
		SEEDED(encrypting_anew_keeps_mode_and_context_and_changes_the_secret),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
