/* What every client asks of its key file. */
#include <stdio.h>

#include "support.h"

enum
{
	OLD,
	NEW,
	TWIN,
	WITH_MAC,
	LATER,
	FOREIGN,
	N_KEYS
};

#define KEY(index) (1U << (index))

static party parties[N_KEYS];

static int
make_keys(void **state)
{
	seed_randomness(state);
	parties[OLD] = party_new(NULL, UE_SUITE_128_MODULE);
	parties[NEW] = party_after(parties[OLD].keys, UE_NEXT_SEARCH);
	parties[TWIN] = party_new(&parties[OLD], UE_SUITE_DEFAULT);
	parties[WITH_MAC] = party_new(&parties[OLD], UE_SUITE_AUTHENTICATED);
	parties[LATER] = party_after(parties[NEW].keys, UE_NEXT_NEW_TAGS);
	parties[FOREIGN] = party_new(NULL, UE_SUITE_128_MODULE);
	return 0;
}

static int
free_keys(void **state)
{
	for (size_t i = 0; i < N_KEYS; i++)
		party_free(&parties[i]);
	return 0;
}

static const ue_key_name *
name_of(size_t index)
{
	return ue_secret_key_name(parties[index].secret);
}

static void
free_file(ue_key_file *file)
{
	ue_keyset_free(file->keys);
	ue_buffer_free(&file->lone_key);
}

static ue_key_file
file_of(unsigned keys, unsigned staged)
{
	char text[2000];
	char *end = text;
	ue_key_file file;

	for (size_t i = 0; i < N_KEYS; i++)
	{
		ue_buffer line;

		assert_ok(ue_to_text(&line, ue_secret_key_bytes(parties[i].secret)));
		if ((keys & KEY(i)) != 0)
			end = stpcpy(stpcpy(end, (const char *) line.data), "\n");
		if ((staged & KEY(i)) != 0)
			end = stpcpy(stpcpy(stpcpy(end, "# staged: "), ue_key_to_text(name_of(i)).id), "\n");
		ue_buffer_free(&line);
	}
	assert_ok(ue_key_file_parse(&file, (ue_bytes){text, (size_t) (end - text)}));
	return file;
}

static ue_key_file
lone_file_of(size_t index)
{
	ue_buffer text;
	ue_key_file file;

	assert_ok(ue_to_text(&text, ue_view(parties[index].public_binary)));
	assert_ok(ue_key_file_parse(&file, ue_view(text)));
	ue_buffer_free(&text);
	return file;
}

/* These two take the file over. */
static void
assert_chooses(ue_writer *writer, ue_key_file file, size_t expected)
{
	assert_ok(ue_choose_key(writer, &file));
	assert_true(ue_same_key(&writer->key, name_of(expected)));
	free_file(&file);
}

static void
assert_refuses(ue_writer *writer, ue_key_file file, const char *phrase)
{
	ue_writer before = *writer;

	assert_result(ue_choose_key(writer, &file), UE_ERR_ARGUMENT);
	assert_says(phrase);
	assert_true(ue_same_key(&writer->key, &before.key) && writer->min_epoch == before.min_epoch);
	free_file(&file);
}

static void
a_writer_only_goes_forwards(void **state)
{
	ue_writer writer = {0};

	assert_chooses(&writer, file_of(KEY(OLD) | KEY(NEW), KEY(NEW)), OLD);
	assert_refuses(&writer, file_of(KEY(NEW) | KEY(TWIN), 0), "keep both, and unite them");
	assert_chooses(&writer, file_of(KEY(OLD) | KEY(NEW), 0), NEW);
	assert_refuses(&writer, file_of(KEY(OLD) | KEY(NEW), KEY(NEW)), "needs epoch 1");
	assert_refuses(&writer, file_of(KEY(NEW) | KEY(FOREIGN), KEY(FOREIGN)), "one keyring's keys");
	assert_refuses(&writer, lone_file_of(OLD), "ue pubkey --writer");
	assert_refuses(&writer, file_of(KEY(NEW), KEY(NEW)), "only staged");
	for (size_t used = NEW; used <= WITH_MAC; used++)
	{
		assert_chooses(&writer, lone_file_of(used), used);
		assert_chooses(&writer, file_of(KEY(NEW) | KEY(TWIN) | KEY(WITH_MAC), 0), used);
	}
	assert_refuses(&writer, file_of(KEY(LATER), 0), "epoch 2 is not authenticated");
	assert_refuses(&writer, lone_file_of(LATER), "epoch 2 is not authenticated");
}

static void
published_keys_overrule_the_marks(void **state)
{
	ue_key_name published[] = {*name_of(OLD), *name_of(NEW), *name_of(FOREIGN)};
	ue_writer writer = {.published = published};

	assert_refuses(&writer, file_of(KEY(OLD), 0), "none of the keys is published");
	writer.n_published = 1;
	assert_chooses(&writer, file_of(KEY(OLD) | KEY(NEW), 0), OLD);
	assert_refuses(&writer, lone_file_of(NEW), "none of the keys is published");
	assert_refuses(&writer, file_of(KEY(OLD) | KEY(FOREIGN), 0), "one keyring's keys");
	writer.n_published = 3;
	assert_chooses(&writer, file_of(KEY(NEW) | KEY(TWIN) | KEY(LATER), KEY(NEW)), NEW);
}

/* As a file with a comment, in UTF-8, UTF-16LE and UTF-16BE, with a mark and without. */
static void
assert_is_read(ue_bytes object, ue_kind kind)
{
	const char *comment = "# made: today\r\n";
	ue_buffer line;
	ue_buffer saved;
	ue_key_file file;

	assert_ok(ue_to_text(&line, object));
	assert_ok(buffer_allocate(&saved, 2 * (1 + strlen(comment) + line.size)));
	for (size_t form = 1; form < 6; form++)
	{
		size_t width = form == 1 ? 1 : 2, low = form / 4;
		uint8_t *end = memset(saved.data, 0, saved.size);

		if (form == 3 || form == 5)
			end = mempcpy(end, low == 0 ? "\xff\xfe" : "\xfe\xff", 2);
		for (size_t i = 0; i < strlen(comment) + line.size; i++, end += width)
			end[low] = i < strlen(comment) ? (uint8_t) comment[i] : line.data[i - strlen(comment)];

		ue_bytes content = {saved.data, (size_t) (end - saved.data)};
		bool is_key = kind != UE_KIND_CIPHERTEXT;

		assert_int_equal(ue_file_kind(content), kind);
		assert_result(ue_key_file_parse(&file, content), is_key ? UE_OK : UE_ERR_FORMAT);
		assert_true((file.keys != NULL) == (kind == UE_KIND_SECRET_KEY));
		if (is_key && file.keys == NULL)
			assert_memory_equal(file.lone_key.data, object.data, object.size);
		free_file(&file);
		content.size -= 5;
		assert_int_not_equal(ue_key_file_parse(&file, content), UE_OK);
		assert_true(file.keys == NULL && file.lone_key.data == NULL);
	}
	ue_buffer_free(&saved);
	ue_buffer_free(&line);
}

static void
each_kind_is_known_in_each_encoding(void **state)
{
	ue_buffer value = encrypted_sample(&parties[OLD], 1, NO_CONTEXT, UE_MODE_FULL);

	assert_is_read(ue_secret_key_bytes(parties[OLD].secret), UE_KIND_SECRET_KEY);
	assert_is_read(ue_view(parties[OLD].public_binary), UE_KIND_PUBLIC_KEY);
	assert_is_read(ue_view(parties[WITH_MAC].public_binary), UE_KIND_WRITER_KEY);
	assert_is_read(ue_view(value), UE_KIND_CIPHERTEXT);
	assert_int_equal(ue_file_kind(STRING("ue-token:a\nUE-SECRET-KEY:b")), UE_KIND_SECRET_KEY);
	assert_int_equal(ue_file_kind(STRING("E-SECRET-KEY: ue-token")), UE_KIND_ANY);
	assert_int_equal(ue_file_kind((ue_bytes){0}), UE_KIND_ANY);
	ue_buffer_free(&value);
}

static void
a_lookup_has_each_tag_of_each_term(void **state)
{
	const ue_keyset *keys = parties[LATER].keys;
	ue_bytes terms[] = {STRING("a"), STRING("b"), STRING("\xff")};
	ue_buffer arguments[3], tags;
	char expected[200];
	char *end = expected;

	for (size_t i = 0; i < 2; i++)
	{
		assert_ok(ue_tags(&tags, keys, STRING("l:casefold"), terms[i]));
		assert_int_equal(tags.size, 2 * UE_TAG_BYTES);
		for (size_t at = 0; at < tags.size; at++)
			end += snprintf(end, 12, "%s%02x", at % UE_TAG_BYTES == 0 ? ",ue-tag:" : "",
							tags.data[at]);
		ue_buffer_free(&tags);
	}
	expected[0] = '{';
	memcpy(end, "}", 2);
	assert_ok(ue_lookup_arguments(arguments, keys, STRING("l:casefold"), terms, 2));
	assert_string_equal((const char *) arguments[0].data, expected);
	assert_string_equal((const char *) arguments[1].data, "[0,2]");
	(void) snprintf(expected, sizeof expected, "{%s,%s,%s}", ue_key_to_text(name_of(OLD)).id,
					ue_key_to_text(name_of(NEW)).id, ue_key_to_text(name_of(LATER)).id);
	assert_string_equal((const char *) arguments[2].data, expected);
	for (size_t i = 0; i < 3; i++)
		ue_buffer_free(&arguments[i]);

	assert_result(ue_lookup_arguments(arguments, keys, STRING("l:casefold"), terms, 3),
				  UE_ERR_ARGUMENT);
	assert_true(arguments[0].data == NULL && arguments[1].data == NULL);
}

int
main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_writer_only_goes_forwards),
		cmocka_unit_test(published_keys_overrule_the_marks),
		cmocka_unit_test(each_kind_is_known_in_each_encoding),
		cmocka_unit_test(a_lookup_has_each_tag_of_each_term),
	};

	return cmocka_run_group_tests(tests, make_keys, free_keys);
}
