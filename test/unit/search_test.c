/* Chains from epoch to epoch, and what becomes of a tag. */
#include "support.h"

#include "secret_key.h"
#include "tag.h"

#define LABEL STRING("users.email:casefold")
#define VALUE STRING("Ada@Example.com")

/* Epochs 0 to 3, and then another copy's epoch 3.  Each has the keys before it. */
static party plain, root, kept, stepped, twin;
static ue_buffer tagged; /* under root */

static int
set_up(void **state)
{
	assert_int_equal(seed_randomness(state), 0);
	plain = party_new(NULL, UE_SUITE_DEFAULT);
	root = party_after(plain.keys, UE_NEXT_SEARCH);
	kept = party_after(root.keys, UE_NEXT_SEARCH);
	stepped = party_after(kept.keys, UE_NEXT_NEW_TAGS);
	twin = party_after(kept.keys, UE_NEXT_NEW_TAGS);
	assert_ok(ue_encrypt_searchable(&tagged, root.encryptor, root.keys, LABEL, VALUE, STRING("7"),
									UE_MODE_FULL));
	return 0;
}

static int
tear_down(void **state)
{
	party *all[] = {&plain, &root, &kept, &stepped, &twin};

	for (size_t i = 0; i < COUNT_OF(all); i++)
		party_free(all[i]);
	ue_buffer_free(&tagged);
	return 0;
}

static ue_tag_verdict
verdict_of(const party *p, ue_buffer ciphertext)
{
	ue_tag_verdict verdict;

	assert_ok(ue_verify_tag(&verdict, p->decryptor, ue_view(ciphertext)));
	return verdict;
}

static void
assert_opens(const party *p, ue_buffer ciphertext)
{
	ue_buffer value;

	assert_ok(ue_decrypt(&value, p->decryptor, ue_view(ciphertext), STRING("7")));
	assert_string_equal((const char *) value.data, VALUE.data);
	ue_buffer_free(&value);
}

static size_t
count_tags(const ue_keyset *keys)
{
	ue_buffer tags;

	assert_ok(ue_tags(&tags, keys, LABEL, VALUE));

	size_t count = tags.size / UE_TAG_BYTES;

	ue_buffer_free(&tags);
	return count;
}

static party
after_merging(void)
{
	ue_keyset *merged = keys_with(stepped.keys, ue_secret_key_bytes(twin.secret));
	party united = party_after(merged, 0);

	ue_keyset_free(merged);
	return united;
}

static void
only_a_flag_or_divergence_lengthens_a_chain(void **state)
{
	party unasked = party_after(plain.keys, 0);
	party by_itself = party_new(&stepped, UE_SUITE_DEFAULT);
	party united = after_merging();
	ue_buffer key;

	assert_int_equal(ue_chain_length(unasked.secret), 0);
	assert_int_equal(ue_secret_key_bytes(unasked.secret).size,
					 ue_secret_key_bytes(plain.secret).size);
	assert_int_equal(ue_chain_length(root.secret), 1);
	assert_int_equal(ue_chain_length(kept.secret), 1);
	assert_int_equal(ue_chain_length(stepped.secret), 2);
	assert_true(ue_chain_length(by_itself.secret) == 2 &&
				ue_tags_carry_over(stepped.secret, by_itself.secret));
	assert_int_equal(ue_chain_length(united.secret), 3);
	assert_int_equal(count_tags(kept.keys), 1);
	assert_int_equal(count_tags(united.keys), 4);
	assert_result(ue_keyset_next_key(&key, plain.keys, UE_SUITE_DEFAULT, UE_NEXT_NEW_TAGS),
				  UE_ERR_ARGUMENT);
	assert_result(ue_tags(&key, plain.keys, LABEL, VALUE), UE_ERR_ARGUMENT);
	party_free(&united);
	party_free(&by_itself);
	party_free(&unasked);
}

static void
the_longest_chain_wins_over_the_newest_key(void **state)
{
	party later = party_new(&kept, UE_SUITE_DEFAULT);
	party latest = party_new(&later, UE_SUITE_DEFAULT);
	ue_keyset *merged = keys_with(stepped.keys, ue_secret_key_bytes(latest.secret));
	party next = party_after(merged, 0);

	assert_false(ue_tags_carry_over(stepped.secret, latest.secret));
	assert_true(ue_chain_length(next.secret) == 2 &&
				ue_tags_carry_over(stepped.secret, next.secret));
	party_free(&next);
	ue_keyset_free(merged);
	party_free(&latest);
	party_free(&later);
}

/* The key, with a chain of this many links that starts with its own. */
static ue_buffer
lengthened(const ue_secret_key *key, size_t length)
{
	layout l = secret_key_layout(&key->name, length);
	ue_buffer longer = sample_value(l.info.size);

	memcpy(longer.data, key->binary.data, key->binary.size - KEY_CHECK_BYTES);
	write_header(longer.data, &l);
	assert_ok(secret_key_finish(longer.data, longer.size));
	return longer;
}

static void
a_chain_takes_1000_steps_and_no_more(void **state)
{
	ue_buffer key = lengthened(kept.secret, UE_MAX_TAG_STEPS);
	ue_keyset *nearly = keys_with(root.keys, ue_view(key));
	party full = party_after(nearly, UE_NEXT_NEW_TAGS);
	link_between l = link_new(&root, &full, UE_TOKEN_COMPACT);
	ue_buffer updated, refused;

	assert_true(ue_token_moves_tags(ue_view(l.binary)));
	assert_false(ue_token_moves_tags(ue_view(tagged)) || ue_token_refuses_tags(ue_view(l.binary)));
	assert_ok(ue_update(&updated, l.updater, ue_view(tagged)));
	assert_int_equal(verdict_of(&full, updated), UE_TAG_RIGHT);
	assert_result(ue_keyset_next_key(&refused, full.keys, UE_SUITE_DEFAULT, UE_NEXT_NEW_TAGS),
				  UE_ERR_TOO_LARGE);
	assert_null(refused.data);
	ue_buffer_free(&updated);
	link_free(&l);
	party_free(&full);
	ue_keyset_free(nearly);
	ue_buffer_free(&key);
}

static void
one_name_has_one_chain(void **state)
{
	ue_buffer other = lengthened(root.secret, 2);
	ue_bytes own = ue_secret_key_bytes(root.secret);
	uint8_t both[400];
	ue_keyset *keys;

	memcpy(mempcpy(both, own.data, own.size), other.data, other.size);
	assert_result(ue_keyset_load(&keys, (ue_bytes){both, own.size + other.size}), UE_ERR_DAMAGED);
	assert_says("two different secret keys");
	ue_buffer_free(&other);
}

/* Their sizes take each of the three paddings of base64. */
static void
every_typo_in_a_key_is_caught(void **state)
{
	for (size_t length = 1; length <= 3; length++)
	{
		ue_buffer key = lengthened(root.secret, length);
		ue_buffer text, back;

		assert_ok(ue_to_text(&text, ue_view(key)));
		assert_ok(ue_from_text(&back, UE_KIND_SECRET_KEY, ue_view(text)));
		assert_true(back.size == key.size && memcmp(back.data, key.data, key.size) == 0);
		ue_buffer_free(&back);
		for (size_t i = 0; i < text.size; i++)
		{
			uint8_t right = text.data[i];

			assert_true(ue_from_text(&back, UE_KIND_SECRET_KEY, (ue_bytes){text.data, i}) != UE_OK);
			text.data[i] = right == 'B' ? 'C' : 'B';
			assert_true(ue_from_text(&back, UE_KIND_SECRET_KEY, ue_view(text)) != UE_OK);
			text.data[i] = right;
		}
		ue_buffer_free(&text);
		ue_buffer_free(&key);
	}
}

static void
a_damaged_tag_is_caught_and_costs_no_value(void **state)
{
	link_between l = link_new(&root, &stepped, UE_TOKEN_COMPACT);
	size_t end = sizeof(stored_ciphertext) + STORED_TAG_SIZE(LABEL.size);
	ue_buffer out;

	for (size_t bit = 8 * (sizeof(stored_ciphertext) + 1); bit < 8 * end; bit++)
	{
		tagged.data[bit / 8] ^= 1 << bit % 8;
		assert_result(ue_validate(UE_KIND_CIPHERTEXT, ue_view(tagged)), UE_ERR_DAMAGED);
		assert_result(ue_update(&out, l.updater, ue_view(tagged)), UE_ERR_DAMAGED);
		assert_int_equal(verdict_of(&root, tagged), UE_TAG_WRONG);
		assert_opens(&root, tagged);
		assert_ok(ue_untag(&out, ue_view(tagged)));
		assert_true(ue_has_tag(ue_view(tagged)) && !ue_has_tag(ue_view(out)));
		assert_opens(&root, out);
		ue_buffer_free(&out);
		tagged.data[bit / 8] ^= 1 << bit % 8;
	}
	link_free(&l);
}

static void
the_head_gives_size_and_tag(void **state)
{
	char longest[UE_MAX_LABEL_BYTES];
	ue_buffer value;
	ue_tag_info tag;
	ue_info info;

	assert_ok(
		ue_encrypt_searchable(&value, root.encryptor, root.keys,
							  (ue_bytes){memset(longest, '"', sizeof longest), sizeof longest},
							  VALUE, NO_CONTEXT, UE_MODE_ENVELOPE));
	assert_ok(ue_inspect(&info, UE_KIND_ANY, (ue_bytes){value.data, UE_HEAD_BYTES}));
	assert_int_equal(info.size, value.size);
	assert_ok(ue_inspect_tag(&tag, (ue_bytes){value.data, UE_TAGGED_HEAD_BYTES}));
	assert_int_equal(strlen(tag.label), sizeof longest);
	assert_result(ue_inspect_tag(&tag, (ue_bytes){value.data, UE_TAGGED_HEAD_BYTES - 1}),
				  UE_ERR_DAMAGED);
	ue_buffer_free(&value);
}

/* A value that its writer has given the right label and a tag of their choosing. */
static ue_buffer
planted(const party *p, ue_bytes guess)
{
	ue_buffer untagged, value;
	ue_tag_info tag;

	assert_ok(ue_inspect_tag(&tag, ue_view(tagged)));
	assert_ok(ue_encrypt(&untagged, p->encryptor, guess, NO_CONTEXT, UE_MODE_FULL));
	assert_ok(copy_with_tag(&value, ue_view(untagged), &tag));
	ue_buffer_free(&untagged);
	return value;
}

static void
encrypting_anew_hands_out_no_tag(void **state)
{
	party united = after_merging();
	const party *lost = ue_tags_carry_over(twin.secret, united.secret) ? &stepped : &twin;
	ue_buffer honest, fresh;
	ue_buffer guess = planted(&root, STRING("guess"));
	ue_buffer diverged_guess = planted(lost, STRING("guess"));

	assert_ok(ue_reencrypt(&honest, lost->decryptor, lost->encryptor, ue_view(tagged)));
	assert_int_equal(verdict_of(lost, honest), UE_TAG_RIGHT);
	assert_ok(ue_reencrypt(&fresh, united.decryptor, united.encryptor, ue_view(honest)));
	assert_int_equal(verdict_of(&united, fresh), UE_TAG_RIGHT);
	assert_opens(&united, fresh);
	ue_buffer_free(&fresh);
	assert_ok(ue_reencrypt(&fresh, united.decryptor, united.encryptor, ue_view(guess)));
	assert_int_equal(verdict_of(&united, fresh), UE_TAG_WRONG);
	ue_buffer_free(&fresh);
	assert_result(ue_reencrypt(&fresh, united.decryptor, united.encryptor, ue_view(diverged_guess)),
				  UE_ERR_TAG);
	/* Without the target's chain, and to a key that has none. */
	assert_result(ue_reencrypt(&fresh, root.decryptor, kept.encryptor, ue_view(tagged)),
				  UE_ERR_TAG);
	assert_result(ue_reencrypt(&fresh, root.decryptor, plain.encryptor, ue_view(tagged)),
				  UE_ERR_TAG);
	ue_buffer_free(&diverged_guess);
	ue_buffer_free(&guess);
	ue_buffer_free(&honest);
	party_free(&united);
}

static void
only_a_new_character_is_unchecked(void **state)
{
	const struct
	{
		ue_bytes value;
		ue_tag_verdict verdict;
	} cases[] = {{STRING("ADA@example.com"), UE_TAG_RIGHT},
				 {STRING("bob@example.com"), UE_TAG_WRONG},
				 {STRING("\xF2\x90\x80\x80"), UE_TAG_UNCHECKED},
				 {STRING("\xF2\x90\x80\x80\xFF"), UE_TAG_WRONG}};

	for (size_t i = 0; i < COUNT_OF(cases); i++)
	{
		ue_buffer value = planted(&root, cases[i].value);

		assert_int_equal(verdict_of(&root, value), cases[i].verdict);
		ue_buffer_free(&value);
	}
}

static void
the_longest_folded_term_fits(void **state)
{
	static const char ligature[] = "\xEF\xB7\xBA";
	char term[UE_MAX_FOLDED_BYTES];
	ue_buffer tags;

	for (size_t i = 0; i < sizeof term; i++)
		term[i] = ligature[i % 3];
	term[sizeof term - 1] = 'A';
	assert_ok(ue_tags(&tags, root.keys, LABEL, (ue_bytes){term, sizeof term}));
	ue_buffer_free(&tags);
}

int
main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(only_a_flag_or_divergence_lengthens_a_chain),
		cmocka_unit_test(the_longest_chain_wins_over_the_newest_key),
		cmocka_unit_test(a_chain_takes_1000_steps_and_no_more),
		cmocka_unit_test(one_name_has_one_chain),
		cmocka_unit_test(every_typo_in_a_key_is_caught),
		cmocka_unit_test(a_damaged_tag_is_caught_and_costs_no_value),
		cmocka_unit_test(the_head_gives_size_and_tag),
		cmocka_unit_test(encrypting_anew_hands_out_no_tag),
		cmocka_unit_test(only_a_new_character_is_unchecked),
		cmocka_unit_test(the_longest_folded_term_fits),
	};

	return cmocka_run_group_tests(tests, set_up, tear_down);
}
