/*
 * Why values need a MAC.  Whether a crafted value decrypts tells its writer about the secret matrix
 * S, unless the key is authenticated.
 */
#include "support.h"

#include "frame.h"
#include "keys.h"

/* The coefficients of S that the writer asks about, and the most that any of them can be. */
#define COEFFICIENTS 48
#define LARGEST 6

static size_t lattice_calls;
static const family *real;

/* NOLINTBEGIN(bugprone-reserved-identifier): the linker's --wrap */
const family *__real_family_of(ue_suite suite);
const family *__wrap_family_of(ue_suite suite);

/* NOLINTEND(bugprone-reserved-identifier) */

static ue_result
counted_expand(expanded *secret, ue_suite suite, generator *source, size_t payload_size)
{
	lattice_calls++;
	return real->expand_secret(secret, suite, source, payload_size);
}

static void
counted_decrypt(uint8_t *payload, size_t size, const uint8_t *block, ue_suite suite,
				const void *secret)
{
	lattice_calls++;
	real->decrypt_block(payload, size, block, suite, secret);
}

static ue_result
counted_update(void **workspace, const void *token, const update_batch *batch)
{
	lattice_calls++;
	return real->update(workspace, token, batch);
}

/* Each test stays within one family. */
const family *
__wrap_family_of(ue_suite suite)
{
	static family counted;

	real = __real_family_of(suite);
	counted = *real;
	counted.expand_secret = counted_expand;
	counted.decrypt_block = counted_decrypt;
	counted.update = counted_update;
	return &counted;
}

static bool
is_module(ue_suite suite)
{
	return __real_family_of(suite) == &module_family;
}

/* From the format page. */
static int
true_coefficient(const ue_secret_key *key, uint32_t j)
{
	static const unsigned bounds[LARGEST] = {9142, 23462, 30338, 32361, 32725, 32765};
	bool in_ring = is_module(key->name.suite);
	uint8_t stream[COEFFICIENTS];
	generator source;
	int magnitude = 0;

	assert_ok(open_secret_matrix(&source, key));
	assert_ok(generator_bytes(&source, (stream_index){0, in_ring ? 0 : j}, stream, sizeof stream));
	generator_close(&source);

	int bits = stream[j / 2] >> j % 2 * 4;

	if (in_ring)
		return (bits & 1) + (bits >> 1 & 1) - (bits >> 2 & 1) - (bits >> 3 & 1);
	for (size_t i = 0; i < LARGEST; i++)
		magnitude += bounds[i] < load16(stream) / 2U;
	return stream[0] % 2 == 1 ? -magnitude : magnitude;
}

static void
put_word(uint8_t *words, size_t index, unsigned bits, unsigned word)
{
	for (size_t bit = 0, at = index * bits; bit < bits; bit++, at++)
		words[at / 8] |= (uint8_t) ((word >> bit & 1) << at % 8);
}

/*
 * It needs only the key's name.  The block spells the writer's own frame without noise, but c1 adds
 * a little of S, and word j of c2 lies at the edge: the value decrypts just if S[0][j] > guess.
 */
static ue_buffer
crafted(const ue_key_name *key, size_t j, int guess)
{
	unsigned c1_bits = is_module(key->suite) ? 14 : 16;
	unsigned c2_bits = is_module(key->suite) ? 10 : 16;
	layout l = value_layout(&(ue_info){.key = *key, .padded_size = PADDING_UNIT, .variance = 1}, 0);
	ue_buffer value;
	frame f;

	assert_ok(frame_build(&f, STRING("forged"), NO_CONTEXT, UE_MODE_FULL));
	assert_ok(frame_seal(&f));
	assert_ok(buffer_allocate(&value, l.info.size));
	memset(value.data, 0, value.size);
	write_header(value.data, &l);

	uint8_t *c1 = value.data + l.blocks_at;
	uint8_t *c2 = c1 + suite_dimension(key->suite) * c1_bits / 8;

	put_word(c1, 0, c1_bits, 2U << (c1_bits - c2_bits));
	for (size_t i = 0; i < SYMBOLS_PER_BYTE * f.bytes.size; i++)
	{
		unsigned symbol = f.bytes.data[i / 4] >> i % 4 * MESSAGE_BITS & SYMBOL_MASK;
		int to_edge = i == j ? (1 << (c2_bits - 3)) + 2 * guess + 1 : 0;

		put_word(c2, i, c2_bits, (symbol << (c2_bits - MESSAGE_BITS)) + (unsigned) to_edge);
	}
	ue_buffer_free(&f.bytes);
	return value;
}

static void
answers_give_the_secret_away(ue_suite suite)
{
	party reader = party_new(NULL, suite);
	int nonzero = 0;

	lattice_calls = 0;
	for (uint32_t j = 0; j < COEFFICIENTS; j++)
	{
		int learnt = -LARGEST;

		for (int guess = -LARGEST; guess < LARGEST; guess++)
		{
			ue_buffer value = crafted(&reader.secret->name, j, guess);

			learnt += ue_verify(reader.decryptor, ue_view(value)) == UE_OK;
			ue_buffer_free(&value);
		}
		assert_int_equal(learnt, true_coefficient(reader.secret, j));
		nonzero += learnt != 0;
	}
	assert_true(nonzero > COEFFICIENTS / 3);
	assert_true(lattice_calls > (size_t) COEFFICIENTS * 2 * LARGEST);
	party_free(&reader);
}

static void
assert_one_answer(ue_result result)
{
	assert_int_equal(result, UE_ERR_NOT_AUTHENTIC);
	assert_string_equal(ue_error_message(),
						"the value is not authentic: it was forged or has been altered");
}

static void
a_mac_leaves_one_answer(ue_suite suite)
{
	party reader = party_new(NULL, suite | UE_SUITE_AUTHENTICATED);
	party next = party_after(reader.keys, UE_NEXT_SEARCH);
	link_between rotation = link_new(&reader, &next, UE_TOKEN_COMPACT);
	ue_tag_verdict verdict;
	ue_buffer out;

	lattice_calls = 0;
	for (size_t j = 0; j < COEFFICIENTS; j++)
	{
		for (int guess = -LARGEST; guess < LARGEST; guess++)
		{
			ue_buffer value = crafted(&reader.secret->name, j, guess);
			ue_bytes view = ue_view(value);

			assert_one_answer(ue_verify(reader.decryptor, view));
			assert_one_answer(ue_verify_tag(&verdict, reader.decryptor, view));
			assert_one_answer(ue_decrypt(&out, reader.decryptor, view, NO_CONTEXT));
			assert_one_answer(ue_reencrypt(&out, next.decryptor, next.encryptor, view));
			assert_one_answer(
				ue_reencrypt_searchable(&out, next.decryptor, next.encryptor, STRING("a"), view));
			assert_one_answer(ue_update(&out, rotation.updater, view));
			ue_buffer_free(&value);
		}
	}
	assert_int_equal(lattice_calls, 0);

	ue_buffer genuine = encrypted_sample(&reader, 11, NO_CONTEXT, UE_MODE_FULL);

	update_in_place(&genuine, &rotation);
	assert_opens_to_sample(&next, genuine, 11, NO_CONTEXT);
	assert_int_equal(lattice_calls, 3);
	ue_buffer_free(&genuine);
	link_free(&rotation);
	party_free(&next);
	party_free(&reader);
}

static void
without_a_mac(void **state)
{
	answers_give_the_secret_away(UE_SUITE_128_AES);
	answers_give_the_secret_away(UE_SUITE_128_MODULE);
}

static void
with_a_mac(void **state)
{
	a_mac_leaves_one_answer(UE_SUITE_128_AES);
	a_mac_leaves_one_answer(UE_SUITE_128_MODULE);
}

int
main(void)
{
	const struct CMUnitTest tests[] = {SEEDED(without_a_mac), SEEDED(with_a_mac)};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
