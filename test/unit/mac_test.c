/* The rules of authenticated keys. */
#include "support.h"

#include "mac.h"

#define WITH_MAC (UE_SUITE_128_MODULE | UE_SUITE_AUTHENTICATED)
#define LABEL STRING("users.email")

static void
every_suite_adds_16_bytes_and_rotates(void **state)
{
	for (ue_suite suite = UE_SUITE_128_AES; ue_suite_name(suite) != NULL; suite++)
	{
		party first = party_new(NULL, suite | UE_SUITE_AUTHENTICATED);
		party second = party_new(&first, suite);
		link_between rotation = link_new(&first, &second, UE_TOKEN_COMPACT);

		for (ue_mode mode = UE_MODE_FULL; mode <= UE_MODE_ENVELOPE; mode++)
		{
			ue_buffer value = encrypted_sample(&first, 700, STRING("7"), mode);
			ue_info plain = info_of(value);

			plain.key.suite = suite;
			assert_int_equal(value.size, value_layout(&plain, 0).info.size + 16);
			update_in_place(&value, &rotation);
			assert_int_equal(info_of(value).version, 3);
			assert_int_equal(info_of(value).key.suite, suite | UE_SUITE_AUTHENTICATED);
			assert_opens_to_sample(&second, value, 700, STRING("7"));
			ue_buffer_free(&value);
		}
		link_free(&rotation);
		party_free(&second);
		party_free(&first);
	}
}

static void
a_short_value_with_everything_stays_in_its_row(void **state)
{
	party plain = party_new(NULL, WITH_MAC);
	party p = party_after(plain.keys, UE_NEXT_SEARCH);
	ue_buffer sample = sample_value(31);
	ue_buffer value;

	assert_ok(ue_encrypt_searchable(&value, p.encryptor, p.keys,
									STRING("a label that has 30 characters"), ue_view(sample),
									STRING("7"), UE_MODE_FULL));
	assert_in_range(value.size, 1, 1990);
	ue_buffer_free(&value);
	ue_buffer_free(&sample);
	party_free(&p);
	party_free(&plain);
}

/* Every bit of the header, with a checksum to match, and a bit of every other byte. */
static void
only_the_tag_can_be_changed(void **state)
{
	party first = party_new(NULL, WITH_MAC);
	party p = party_after(first.keys, UE_NEXT_SEARCH);
	party next = party_after(p.keys, UE_NEXT_NEW_TAGS);
	link_between rotation = link_new(&p, &next, UE_TOKEN_COMPACT);
	ue_buffer value, out;

	assert_ok(ue_encrypt_searchable(&value, p.encryptor, p.keys, LABEL, STRING("ada"), NO_CONTEXT,
									UE_MODE_ENVELOPE));

	layout l = layout_of(value);
	stored_ciphertext *header = (stored_ciphertext *) value.data;

	for (size_t bit = 0; bit < 8 * offsetof(stored_ciphertext, crc); bit++)
	{
		stored_ciphertext before = *header;

		value.data[bit / 8] ^= 1 << bit % 8;
		header->crc = crc16(value.data, offsetof(stored_ciphertext, crc));
		assert_true(ue_verify(next.decryptor, ue_view(value)) != UE_OK);
		assert_null(strstr(ue_error_message(), "alarm"));
		if (ue_update(&out, rotation.updater, ue_view(value)) == UE_OK)
			assert_memory_equal(out.data, value.data, value.size);
		ue_buffer_free(&out);
		*header = before;
	}
	for (size_t at = l.blocks_at; at < value.size; at++)
	{
		value.data[at] ^= 1 << at % 8;
		assert_result(ue_verify(next.decryptor, ue_view(value)), UE_ERR_NOT_AUTHENTIC);
		assert_result(ue_update(&out, rotation.updater, ue_view(value)), UE_ERR_NOT_AUTHENTIC);
		value.data[at] ^= 1 << at % 8;
	}
	update_in_place(&value, &rotation);
	assert_ok(ue_untag(&out, ue_view(value)));
	assert_ok(ue_verify(next.decryptor, ue_view(out)));
	ue_buffer_free(&out);
	ue_buffer_free(&value);
	link_free(&rotation);
	party_free(&next);
	party_free(&p);
	party_free(&first);
}

static void
an_update_checks_the_mac_first_and_vouches_for_nothing(void **state)
{
	party first = party_new(NULL, WITH_MAC);
	party second = party_new(&first, UE_SUITE_DEFAULT);
	link_between rotation = link_new(&first, &second, UE_TOKEN_COMPACT);
	ue_buffer genuine = encrypted_sample(&first, 11, NO_CONTEXT, UE_MODE_FULL);
	ue_buffer forged = encrypted_sample(&first, 11, NO_CONTEXT, UE_MODE_FULL);
	ue_info facts = info_of(forged);
	ue_bytes batch[] = {ue_view(forged), ue_view(genuine)};
	ue_buffer out[2];

	facts.variance = family_of(WITH_MAC)->variance_limit;
	forge_header(forged.data, &facts);
	assert_result(ue_update_many(out, rotation.updater, batch, 2), UE_ERR_NOT_AUTHENTIC);
	facts.key = second.secret->name;
	forge_header(forged.data, &facts);
	assert_ok(ue_update_many(out, rotation.updater, batch, 2));
	assert_memory_equal(out[0].data, forged.data, forged.size);
	assert_result(ue_verify(second.decryptor, ue_view(out[0])), UE_ERR_NOT_AUTHENTIC);
	assert_opens_to_sample(&second, out[1], 11, NO_CONTEXT);
	ue_buffer_free(&out[0]);
	ue_buffer_free(&out[1]);
	ue_buffer_free(&forged);
	ue_buffer_free(&genuine);
	link_free(&rotation);
	party_free(&second);
	party_free(&first);
}

static void
a_right_mac_on_a_value_that_does_not_decrypt_is_an_alarm(void **state)
{
	party p = party_new(NULL, WITH_MAC);
	ue_buffer value = encrypted_sample(&p, 11, STRING("7"), UE_MODE_ENVELOPE);
	layout l = layout_of(value);
	uint8_t mac_key[MAC_KEY_BYTES];
	authenticator mac = {.key = mac_key};
	ue_buffer out;

	assert_result(ue_decrypt(&out, p.decryptor, ue_view(value), STRING("8")), UE_ERR_WRONG_CONTEXT);
	value.data[l.tail_at] ^= 1;
	assert_ok(derive_mac_key(mac_key, p.secret));
	assert_ok(mac_write(value.data, &l, &mac));
	authenticator_close(&mac);
	assert_result(ue_verify(p.decryptor, ue_view(value)), UE_ERR_DAMAGED);
	assert_says("alarm: the value has a right MAC");
	ue_buffer_free(&value);
	party_free(&p);
}

static void
only_the_writers_key_encrypts(void **state)
{
	party p = party_new(NULL, WITH_MAC);
	party plain = party_new(NULL, UE_SUITE_128_MODULE);
	ue_buffer published;
	ue_public_key *key;
	ue_encryptor *encryptor;

	assert_ok(ue_pubkey(&published, p.secret));
	assert_int_equal(info_of(published).kind, UE_KIND_PUBLIC_KEY);
	assert_int_equal(info_of(p.public_binary).kind, UE_KIND_WRITER_KEY);
	assert_result(ue_validate(UE_KIND_WRITER_KEY, ue_view(published)), UE_ERR_FORMAT);
	assert_null(memmem(published.data, published.size, p.public_binary.data + published.size,
					   MAC_KEY_BYTES));
	assert_memory_not_equal(((stored_public_key *) published.data)->digest,
							((stored_public_key *) p.public_binary.data)->digest, DIGEST_BYTES);
	assert_ok(ue_public_key_load(&key, ue_view(published)));
	assert_result(ue_encryptor_new(&encryptor, key), UE_ERR_ARGUMENT);
	assert_null(encryptor);
	assert_says("ue pubkey --writer");
	ue_buffer_free(&published);
	assert_ok(ue_pubkey(&published, plain.secret));
	assert_int_equal(published.size, plain.public_binary.size);
	assert_memory_equal(published.data, plain.public_binary.data, published.size);
	ue_buffer_free(&published);
	ue_public_key_free(key);
	party_free(&plain);
	party_free(&p);
}

static void
a_first_mac_needs_someone_to_vouch(void **state)
{
	party old = party_new(NULL, UE_SUITE_128_MODULE);
	party p = party_new(&old, UE_SUITE_AUTHENTICATED);
	ue_buffer value = encrypted_sample(&old, 11, NO_CONTEXT, UE_MODE_FULL);
	ue_buffer fresh, out;

	assert_int_equal(p.secret->name.suite, WITH_MAC);
	assert_result(ue_tokengen(&out, old.secret, p.secret), UE_ERR_ARGUMENT);
	assert_int_equal(ue_update_cost(UE_SUITE_128_MODULE, WITH_MAC), UINT32_MAX);
	assert_result(ue_reencrypt(&fresh, old.decryptor, p.encryptor, ue_view(value)),
				  UE_ERR_NOT_AUTHENTIC);
	ue_encryptor_vouch(p.encryptor);
	assert_ok(ue_reencrypt(&fresh, old.decryptor, p.encryptor, ue_view(value)));
	assert_opens_to_sample(&p, fresh, 11, NO_CONTEXT);
	assert_result(ue_reencrypt(&out, p.decryptor, old.encryptor, ue_view(fresh)), UE_ERR_ARGUMENT);
	ue_buffer_free(&fresh);
	ue_buffer_free(&value);
	party_free(&p);
	party_free(&old);
}

static void
a_merged_file_does_not_turn_the_mac_off(void **state)
{
	party first = party_new(NULL, UE_SUITE_128_MODULE);
	party ours = party_new(&first, UE_SUITE_AUTHENTICATED);
	party theirs = party_after(first.keys, 0);
	party later = party_after(theirs.keys, 0);
	ue_keyset *merged = keys_with(later.keys, ours.secret->binary);
	const ue_secret_key *newest;
	ue_buffer token;

	assert_result(ue_keyset_newest(&newest, merged), UE_ERR_ARGUMENT);
	assert_says("epoch 2 is not authenticated, though epoch 1 is");
	assert_result(ue_tokengen(&token, ours.secret, later.secret), UE_ERR_ARGUMENT);

	party united = party_after(merged, 0);

	assert_int_equal(united.secret->name.suite, WITH_MAC);
	party_free(&united);
	ue_keyset_free(merged);
	party_free(&later);
	party_free(&theirs);
	party_free(&ours);
	party_free(&first);
}

int
main(void)
{
	const struct CMUnitTest tests[] = {
		SEEDED(every_suite_adds_16_bytes_and_rotates),
		SEEDED(a_short_value_with_everything_stays_in_its_row),
		SEEDED(only_the_tag_can_be_changed),
		SEEDED(an_update_checks_the_mac_first_and_vouches_for_nothing),
		SEEDED(a_right_mac_on_a_value_that_does_not_decrypt_is_an_alarm),
		SEEDED(only_the_writers_key_encrypts),
		SEEDED(a_first_mac_needs_someone_to_vouch),
		SEEDED(a_merged_file_does_not_turn_the_mac_off),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
