/* What only the module suites have.  The other tests run in them too, with UE_TEST_SUITE. */
#include <math.h>

#include "support.h"

#include "keys.h"
#include "module/module.h"
#include "module/sampling.h"
#include "module/words.h"

/* It fills 8 blocks: 16,384 terms. */
#define BLOCKS ((size_t) 8)
#define VALUE_BYTES (BLOCKS * MODULE_BLOCK_PAYLOAD - SEED_BYTES - SEAL_BYTES - 1)
#define SYMBOLS (MESSAGE_POLYNOMIALS * DEGREE)
#define MARGIN (MODULUS / 8.0)

static void
compress_is_the_division_for_every_input(void **state)
{
	static const unsigned widths[] = {MESSAGE_BITS, C2_BITS, C1_BITS};
	size_t wrong = 0;

	for (size_t w = 0; w < COUNT_OF(widths); w++)
	{
		for (int64_t x = 0; x < MODULUS; x++)
		{
			uint32_t right = ((x << widths[w]) + MODULUS / 2) / MODULUS % (1 << widths[w]);

			/* Sums come to it unreduced. */
			for (int32_t wraps = -8; wraps < 8; wraps++)
				wrong += compress((int32_t) x + wraps * MODULUS, widths[w]) != right;
		}
	}
	assert_int_equal(wrong, 0);
}

static void
every_word_has_its_digits(void **state)
{
	int32_t c1[DEGREE];
	uint8_t stored[PACKED_SIZE(DEGREE, C1_BITS)];
	int8_t digits[DIGITS][DEGREE];

	for (uint32_t first = 0; first < 1 << C1_BITS; first += DEGREE)
	{
		/* An odd factor gives each word once, with unlike neighbours. */
		for (uint32_t i = 0; i < DEGREE; i++)
			c1[i] = expand((first + i) * 5461 % (1 << C1_BITS), C1_BITS);
		compress_c1(stored, c1, DEGREE);
		digits_of_c1((int8_t *) digits, stored, DEGREE);
		for (uint32_t i = 0; i < DEGREE; i++)
		{
			int32_t sum = 0;

			for (size_t j = DIGITS; j-- > 0;)
			{
				assert_in_range(digits[j][i] + 2, 0, 3);
				sum = 4 * sum + digits[j][i];
			}
			assert_int_equal(((uint32_t) sum - (first + i) * 5461) % (1 << C1_BITS), 0);
		}
	}
}

static void
the_samplers_have_their_exact_moments(void **state)
{
	uint8_t bytes[256];
	int8_t small[2 * 256];
	int32_t wide[256] = {0};
	int small_sum = 0, small_squares = 0, wide_sum = 0, wide_squares = 0;

	for (size_t i = 0; i < sizeof bytes; i++)
		bytes[i] = (uint8_t) i;
	sample_small(small, bytes, COUNT_OF(small));
	add_wide(wide, bytes, COUNT_OF(wide));
	for (size_t i = 0; i < COUNT_OF(small); i++)
	{
		small_sum += small[i];
		small_squares += small[i] * small[i];
		wide_sum += wide[i / 2];
		wide_squares += wide[i / 2] * wide[i / 2];
	}
	assert_true(small_sum == 0 && small_squares == 512);
	assert_true(wide_sum == 0 && wide_squares == 512 * 5397.5);
}

static ring_matrix *
secret_of(const party *p)
{
	generator source;
	expanded s;

	assert_ok(open_secret_matrix(&source, p->secret));
	assert_ok(module_expand_secret(&s, p->secret->name.suite, &source, MODULE_BLOCK_PAYLOAD));
	generator_close(&source);
	return s.data;
}

/*
 * The digits' mean makes a few frequencies of each token's error count for much, so one chain's
 * variance strays further than its number of terms would suggest.
 */
static void
assert_noise_as_budgeted(const party *p, ue_buffer ciphertext)
{
	layout l = layout_of(ciphertext);
	ring_matrix *s = secret_of(p);
	_Alignas(64) int32_t phase[SYMBOLS];
	double squares = 0, largest = 0;

	assert_opens_to_sample(p, ciphertext, VALUE_BYTES, NO_CONTEXT);
	for (size_t b = 0; b < BLOCKS; b++)
	{
		module_phase(phase, MODULE_BLOCK_PAYLOAD,
					 ciphertext.data + l.blocks_at + block_offset(l.info.key.suite, b), s);
		for (size_t i = 0; i < SYMBOLS; i++)
		{
			double error = remainder(phase[i], 2 * MARGIN);

			squares += error * error;
			largest = fmax(largest, fabs(error));
		}
	}
	release(s);

	double ratio = squares / (BLOCKS * SYMBOLS) / (double) l.info.variance;

	if (fabs(ratio - 1) > 0.1 || largest > MARGIN / 2)
		fail_msg("at epoch %u the noise is %.3f times its budget, and takes %.2f of the margin",
				 l.info.key.epoch, ratio, largest / MARGIN);
}

/* Each epoch has a fresh key: the budget holds only if no value meets one token twice. */
static uint32_t
rotations_until_refused(ue_suite at_even_epochs, ue_suite at_odd_epochs)
{
	party holder = party_new(NULL, at_even_epochs);
	ue_buffer value = encrypted_sample(&holder, VALUE_BYTES, NO_CONTEXT, UE_MODE_FULL);
	ue_result result = UE_OK;
	uint32_t done = 0;

	for (; result == UE_OK; done += result == UE_OK)
	{
		party next = party_new(&holder, done % 2 == 0 ? at_odd_epochs : at_even_epochs);
		link_between l = link_new(&holder, &next, UE_TOKEN_COMPACT);
		uint32_t cost = ue_update_cost(holder.secret->name.suite, next.secret->name.suite);
		ue_buffer updated;

		assert_noise_as_budgeted(&holder, value);
		result = ue_update(&updated, l.updater, ue_view(value));
		assert_true(result == UE_OK ||
					(result == UE_ERR_BUDGET && info_of(value).updates_left < cost));
		ue_buffer_free(&value);
		link_free(&l);
		party_free(&holder);
		holder = next;
		value = updated;
	}
	party_free(&holder);
	return done;
}

static void
whole_chains_keep_to_the_budget(void **state)
{
	assert_int_equal(rotations_until_refused(UE_SUITE_128_MODULE, UE_SUITE_128_MODULE), 134);
	assert_int_equal(rotations_until_refused(UE_SUITE_192_MODULE, UE_SUITE_192_MODULE), 83);
	assert_int_equal(rotations_until_refused(UE_SUITE_128_MODULE, UE_SUITE_192_MODULE), 102);
}

static void
only_encrypting_anew_leads_to_another_family(void **state)
{
	static const ue_suite suites[] = {UE_SUITE_128_AES, UE_SUITE_128_MODULE, UE_SUITE_128_SHAKE};
	party parties[COUNT_OF(suites)];
	ue_buffer value, out;

	for (size_t i = 0; i < COUNT_OF(suites); i++)
		parties[i] = party_new(i == 0 ? NULL : &parties[i - 1], suites[i]);
	value = encrypted_sample(&parties[0], 700, STRING("c"), UE_MODE_FULL);
	for (const party *from = parties, *to = parties + 1; to < parties + COUNT_OF(suites);
		 from++, to++)
	{
		assert_int_equal(ue_update_cost(from->secret->name.suite, to->secret->name.suite),
						 UINT32_MAX);
		assert_result(ue_tokengen(&out, from->secret, to->secret), UE_ERR_ARGUMENT);
		assert_says("ue rotate");
		assert_result(ue_tokengen_public(&out, from->secret, ue_view(to->public_binary)),
					  UE_ERR_ARGUMENT);
		assert_says("ue128-module has no public tokens");
		assert_ok(ue_reencrypt(&out, from->decryptor, to->encryptor, ue_view(value)));
		assert_opens_to_sample(to, out, 700, STRING("c"));
		ue_buffer_free(&value);
		value = out;
	}
	ue_buffer_free(&value);
	for (size_t i = 0; i < COUNT_OF(suites); i++)
		party_free(&parties[i]);
}

/* Their text is longer for its size than that of any other key. */
static void
a_long_set_of_keys_goes_through_text(void **state)
{
	party p = party_new(NULL, UE_SUITE_128_MODULE);
	ue_bytes key = ue_secret_key_bytes(p.secret);
	ue_buffer set = sample_value(1000 * key.size);
	ue_buffer text, back;

	for (size_t at = 0; at < set.size; at += key.size)
		memcpy(set.data + at, key.data, key.size);
	assert_ok(ue_to_text(&text, ue_view(set)));
	assert_ok(ue_from_text(&back, UE_KIND_SECRET_KEY, ue_view(text)));
	assert_true(back.size == set.size && memcmp(back.data, set.data, set.size) == 0);
	ue_buffer_free(&back);
	ue_buffer_free(&text);
	ue_buffer_free(&set);
	party_free(&p);
}

int
main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(compress_is_the_division_for_every_input),
		cmocka_unit_test(every_word_has_its_digits),
		cmocka_unit_test(the_samplers_have_their_exact_moments),
		SEEDED(whole_chains_keep_to_the_budget),
		SEEDED(only_encrypting_anew_leads_to_another_family),
		SEEDED(a_long_set_of_keys_goes_through_text),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
