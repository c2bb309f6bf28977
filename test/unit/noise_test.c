/* The noise that values really carry, against the variance in their headers. */
#include <math.h>

#include "support.h"

#include "keys.h"
#include "lwe/block.h"

/* It fills 16 blocks: 8,192 terms, so that their variance is measured to 1.6%. */
#define VALUE_BYTES (16 * BLOCK_PAYLOAD - SEED_BYTES - SEAL_BYTES - 1)
#define TOLERANCE 0.07

/* The budget counts all 16 digits of a public token, but a word's magnitude has 15 bits. */
static uint64_t
spare_variance(ue_token_type type, const party *from, const party *to)
{
	suite_pair suites = {from->secret->name.suite, to->secret->name.suite};

	return type == UE_TOKEN_PUBLIC
			   ? (lwe_update_noise(type, suites) - lwe_fresh_noise(suites.to)) / PUBLIC_DIGITS
			   : 0;
}

static void
assert_noise_as_budgeted(const party *p, ue_buffer ciphertext, uint64_t spare)
{
	ue_info info = info_of(ciphertext);
	uint16_t phase[BLOCK_COLUMNS];
	double squares = 0;
	size_t blocks = block_count(&lwe_family, layout_of(ciphertext).payload_size);
	generator source;
	secret_matrix s;

	assert_opens_to_sample(p, ciphertext, VALUE_BYTES, NO_CONTEXT);
	assert_ok(open_secret_matrix(&source, p->secret));
	assert_ok(secret_matrix_expand(&s, info.key.suite, &source, BLOCK_COLUMNS));
	generator_close(&source);
	for (size_t b = 0; b < blocks; b++)
	{
		block_phase(phase,
					ciphertext.data + sizeof(stored_ciphertext) + block_offset(info.key.suite, b),
					&s, BLOCK_COLUMNS);
		for (size_t j = 0; j < BLOCK_COLUMNS; j++)
			squares += pow(256.0 * ((phase[j] + 0x2000) % 0x4000 - 0x2000), 2);
	}
	release(s.entries);

	double ratio = squares / (double) (blocks * BLOCK_COLUMNS) / (double) (info.variance - spare);

	if (fabs(ratio - 1) > TOLERANCE)
		fail_msg("the noise in %s at epoch %u is %.3f times its budget",
				 ue_suite_name(info.key.suite), info.key.epoch, ratio);
}

/* It takes the noisiest value that still has this many updates left. */
static ue_result
try_with_updates_left(const link_between *l, ue_buffer value, uint32_t updates_left)
{
	ue_info info = info_of(value);
	uint8_t head[UE_HEAD_BYTES];
	bool needed;

	info.variance = VARIANCE_LIMIT -
					updates_left * lwe_update_noise(UE_TOKEN_COMPACT,
													(suite_pair){info.key.suite, info.key.suite});
	forge_header(head, &info);
	return ue_update_needed(&needed, l->token, (ue_bytes){head, sizeof head});
}

static void
check_update(const party *from, const party *to, ue_token_type type)
{
	link_between l = link_new(from, to, type);
	ue_buffer value = encrypted_sample(from, VALUE_BYTES, NO_CONTEXT, UE_MODE_FULL);
	uint32_t cost = ue_update_cost(from->secret->name.suite, to->secret->name.suite);

	if (type == UE_TOKEN_COMPACT)
	{
		assert_ok(try_with_updates_left(&l, value, cost));
		assert_result(try_with_updates_left(&l, value, cost - 1), UE_ERR_BUDGET);
	}
	assert_noise_as_budgeted(from, value, 0);
	update_in_place(&value, &l);
	assert_noise_as_budgeted(to, value, spare_variance(type, from, to));
	ue_buffer_free(&value);
	link_free(&l);
}

/*
 * A public token takes seconds to make, and its noise depends on the two sizes alone.  So each pair
 * of sizes gets one, and these have each suite on each side, and each pair of generators.
 */
static bool
stands_for_its_sizes(ue_suite old_suite, ue_suite new_suite)
{
	int from = (int) old_suite - UE_SUITE_128_AES;
	int to = (int) new_suite - UE_SUITE_128_AES;

	return from % 2 == to / 2 % 2 && to % 2 == from / 2 % 2;
}

static void
every_change_of_suite(void **state)
{
	for (ue_suite old_suite = UE_SUITE_128_AES; old_suite <= UE_SUITE_256_SHAKE; old_suite++)
	{
		party from = party_new(NULL, old_suite);

		for (ue_suite new_suite = UE_SUITE_128_AES; new_suite <= UE_SUITE_256_SHAKE; new_suite++)
		{
			party to = party_new(&from, new_suite);

			check_update(&from, &to, UE_TOKEN_COMPACT);
			if (stands_for_its_sizes(old_suite, new_suite))
				check_update(&from, &to, UE_TOKEN_PUBLIC);
			party_free(&to);
		}
		party_free(&from);
	}
}

static void
assert_refused_and_readable(const party *holder, ue_buffer value, const link_between *l,
							uint64_t spare)
{
	ue_buffer updated;

	assert_result(ue_update(&updated, l->updater, ue_view(value)), UE_ERR_BUDGET);
	assert_noise_as_budgeted(holder, value, spare);
}

/*
 * Making 1,006 tokens would take minutes, so the value goes round a ring of them.  The last key has
 * the first one's seed, and so its secret.  Errors that come again can only add up faster.
 */
static void
a_value_lives_through_1006_rotations_and_no_more(void **state)
{
	enum
	{
		RING = 16
	};

	const ue_secret_key before = {.name = {.suite = UE_SUITE_128_AES, .epoch = UINT16_MAX - 8}};
	party holders[RING + 1];
	link_between links[RING];

	for (size_t i = 0; i <= RING; i++)
	{
		if (i % RING == 0)
			seed_randomness(state);
		holders[i] =
			party_new(i > 0 ? &holders[i - 1] : &(party){.secret = &before}, UE_SUITE_DEFAULT);
		if (i > 0)
			links[i - 1] = link_new(&holders[i - 1], &holders[i], UE_TOKEN_COMPACT);
	}

	ue_buffer value = encrypted_sample(&holders[0], VALUE_BYTES, NO_CONTEXT, UE_MODE_FULL);

	for (uint32_t done = 0; done <= 1006; done++)
	{
		ue_info info = info_of(value);

		if (done % RING == 0)
		{
			info.key = holders[0].secret->name;
			forge_header(value.data, &info);
		}
		assert_int_equal(info.updates_left, 1006 - done);
		if (done % 100 == 0)
			assert_noise_as_budgeted(&holders[done % RING], value, 0);
		if (done < 1006)
			update_in_place(&value, &links[done % RING]);
		else
			assert_refused_and_readable(&holders[done % RING], value, &links[done % RING], 0);
	}
	ue_buffer_free(&value);
	for (size_t i = 0; i <= RING; i++)
	{
		if (i > 0)
			link_free(&links[i - 1]);
		party_free(&holders[i]);
	}
}

/* With unsigned digits, the same errors would add up each time round. */
static void
two_public_tokens_in_a_cycle_last_364_updates(void **state)
{
	party parties[] = {party_new(NULL, UE_SUITE_DEFAULT), party_new(NULL, UE_SUITE_DEFAULT)};
	link_between links[] = {link_new(&parties[0], &parties[1], UE_TOKEN_PUBLIC),
							link_new(&parties[1], &parties[0], UE_TOKEN_PUBLIC)};
	ue_buffer value = encrypted_sample(&parties[0], VALUE_BYTES, NO_CONTEXT, UE_MODE_FULL);

	for (size_t done = 0; done < 364; done++)
		update_in_place(&value, &links[done % 2]);
	assert_refused_and_readable(&parties[0], value, &links[0],
								364 * spare_variance(UE_TOKEN_PUBLIC, &parties[0], &parties[1]));
	ue_buffer_free(&value);
	for (size_t i = 0; i < 2; i++)
	{
		link_free(&links[i]);
		party_free(&parties[i]);
	}
}

int
main(void)
{
	const struct CMUnitTest tests[] = {
		SEEDED(every_change_of_suite),
		SEEDED(a_value_lives_through_1006_rotations_and_no_more),
		SEEDED(two_public_tokens_in_a_cycle_last_364_updates),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
