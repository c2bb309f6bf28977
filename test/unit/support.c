#include <errno.h>
#include <stdlib.h>
#include <sys/random.h>
#include <unistd.h>

#include "support.h"

long random_calls_left = -1;
static uint64_t random_state;
static bool is_seeded;

/* SplitMix64. */
static uint8_t
next_byte(uint64_t *state)
{
	uint64_t z = *state += UINT64_C(0x9e3779b97f4a7c15);

	z = (z ^ z >> 30) * UINT64_C(0xbf58476d1ce4e5b9);
	z = (z ^ z >> 27) * UINT64_C(0x94d049bb133111eb);
	return (uint8_t) (z >> 56);
}

/* In place of the C library's. */
int
getentropy(void *buffer, size_t length)
{
	if (!is_seeded)
		return getrandom(buffer, length, 0) == (ssize_t) length ? 0 : -1;
	errno = EIO;
	if (random_calls_left == 0)
		return -1;
	random_calls_left -= random_calls_left > 0;
	for (size_t i = 0; i < length; i++)
		((uint8_t *) buffer)[i] = next_byte(&random_state);
	return 0;
}

int
seed_randomness(void **state)
{
	is_seeded = true;
	random_state = 1;
	random_calls_left = -1;
	return 0;
}

party
party_of(ue_keyset *keys)
{
	party p = {.keys = keys};

	assert_ok(ue_keyset_newest(&p.secret, p.keys));
	assert_ok(ue_writer_key(&p.public_binary, p.secret));
	assert_ok(ue_public_key_load(&p.public_key, ue_view(p.public_binary)));
	assert_ok(ue_encryptor_new(&p.encryptor, p.public_key));
	assert_ok(ue_decryptor_new(&p.decryptor, p.keys));
	return p;
}

ue_suite
suite_under_test(void)
{
	const char *name = getenv("UE_TEST_SUITE");
	ue_suite suite = UE_SUITE_128_AES;

	if (name != NULL)
		assert_ok(ue_suite_by_name(&suite, name));
	return getenv("UE_TEST_AUTHENTICATE") != NULL ? suite | UE_SUITE_AUTHENTICATED : suite;
}

party
party_new(const party *previous, ue_suite suite)
{
	ue_buffer key;
	ue_keyset *keys;

	if (previous == NULL && suite == UE_SUITE_DEFAULT)
		suite = suite_under_test();
	assert_ok(previous != NULL ? ue_next_key(&key, previous->secret, suite)
							   : ue_keygen(&key, suite));
	assert_ok(ue_keyset_load(&keys, ue_view(key)));
	ue_buffer_free(&key);
	return party_of(keys);
}

ue_keyset *
keys_with(const ue_keyset *keys, ue_bytes more)
{
	ue_keyset *joined;
	ue_buffer all;
	size_t size = more.size;

	for (size_t i = 0; i < ue_keyset_count(keys); i++)
		size += ue_secret_key_bytes(ue_keyset_at(keys, i)).size;
	assert_ok(buffer_allocate(&all, size));

	uint8_t *end = mempcpy(all.data, more.data, more.size);

	for (size_t i = 0; i < ue_keyset_count(keys); i++)
	{
		ue_bytes key = ue_secret_key_bytes(ue_keyset_at(keys, i));

		end = mempcpy(end, key.data, key.size);
	}
	assert_ok(ue_keyset_load(&joined, ue_view(all)));
	ue_buffer_free(&all);
	return joined;
}

party
party_after(const ue_keyset *keys, unsigned flags)
{
	ue_buffer key;

	assert_ok(ue_keyset_next_key(&key, keys, UE_SUITE_DEFAULT, flags));

	party p = party_of(keys_with(keys, ue_view(key)));

	ue_buffer_free(&key);
	return p;
}

void
party_free(party *p)
{
	ue_decryptor_free(p->decryptor);
	ue_encryptor_free(p->encryptor);
	ue_public_key_free(p->public_key);
	ue_buffer_free(&p->public_binary);
	ue_keyset_free(p->keys);
}

link_between
link_new(const party *from, const party *to, ue_token_type type)
{
	link_between l = {0};

	assert_ok(type == UE_TOKEN_COMPACT
				  ? ue_tokengen(&l.binary, from->secret, to->secret)
				  : ue_tokengen_public(&l.binary, from->secret, ue_view(to->public_binary)));
	assert_ok(ue_token_load(&l.token, ue_view(l.binary)));
	assert_ok(ue_updater_new(&l.updater, l.token));
	return l;
}

void
link_free(link_between *l)
{
	ue_updater_free(l->updater);
	ue_token_free(l->token);
	ue_buffer_free(&l->binary);
}

ue_buffer
sample_value(size_t size)
{
	uint64_t state = size;
	ue_buffer value;

	assert_ok(buffer_allocate(&value, size));
	for (size_t i = 0; i < size; i++)
		value.data[i] = next_byte(&state);
	return value;
}

ue_buffer
encrypted_sample(const party *p, size_t size, ue_bytes context, ue_mode mode)
{
	ue_buffer value = sample_value(size);
	ue_buffer ciphertext;

	assert_ok(ue_encrypt(&ciphertext, p->encryptor, ue_view(value), context, mode));
	ue_buffer_free(&value);
	return ciphertext;
}

void
assert_opens_to_sample(const party *p, ue_buffer ciphertext, size_t size, ue_bytes context)
{
	ue_buffer expected = sample_value(size);
	ue_buffer value;

	assert_ok(ue_decrypt(&value, p->decryptor, ue_view(ciphertext), context));
	assert_int_equal(value.size, size);
	assert_int_equal(memcmp(value.data, expected.data, size + 1), 0);
	ue_buffer_free(&value);
	ue_buffer_free(&expected);
}

void
update_in_place(ue_buffer *ciphertext, const link_between *l)
{
	ue_buffer updated;

	assert_ok(ue_update(&updated, l->updater, ue_view(*ciphertext)));
	ue_buffer_free(ciphertext);
	*ciphertext = updated;
}

ue_info
info_of(ue_buffer object)
{
	ue_info info;

	assert_ok(ue_inspect(&info, UE_KIND_ANY, ue_view(object)));
	return info;
}

layout
layout_of(ue_buffer object)
{
	layout l;

	assert_ok(read_whole(&l, UE_KIND_ANY, ue_view(object)));
	return l;
}

void
forge_header(uint8_t *value, const ue_info *facts)
{
	layout l = value_layout(facts, 0);

	write_header(value, &l);
}
