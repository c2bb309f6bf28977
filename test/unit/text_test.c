/* The text forms, and sets of keys. */
#include <stdio.h>

#include "support.h"

static ue_buffer
line_of(const party *p)
{
	ue_buffer line;

	assert_ok(ue_to_text(&line, ue_secret_key_bytes(p->secret)));
	return line;
}

static ue_result parse(ue_keyset **keys, const char *format, ...)
	__attribute__((format(printf, 2, 3)));

static ue_result
parse(ue_keyset **keys, const char *format, ...)
{
	char text[1000];
	va_list arguments;

	va_start(arguments, format);
	(void) vsnprintf(text, sizeof text, format, arguments);
	va_end(arguments);
	return ue_keyset_parse(keys, (ue_bytes){text, strlen(text)});
}

static void
every_kind_round_trips_and_is_named_when_misplaced(void **state)
{
	party p = party_new(NULL, UE_SUITE_DEFAULT);
	party next = party_new(&p, UE_SUITE_DEFAULT);
	link_between l = link_new(&p, &next, UE_TOKEN_COMPACT);
	ue_buffer ciphertext = encrypted_sample(&p, 11, NO_CONTEXT, UE_MODE_FULL);
	const ue_bytes objects[] = {[UE_KIND_SECRET_KEY] = ue_secret_key_bytes(p.secret),
								ue_view(p.public_binary),
								ue_view(l.binary),
								ue_view(ciphertext)};

	for (ue_kind kind = UE_KIND_SECRET_KEY; kind <= UE_KIND_CIPHERTEXT; kind++)
	{
		ue_buffer text;
		ue_buffer back;

		assert_ok(ue_to_text(&text, objects[kind]));
		assert_int_equal(strcspn((const char *) text.data, "\\\"',\t\n "), text.size);
		assert_ok(ue_from_text(&back, kind, ue_view(text)));
		assert_int_equal(back.size, objects[kind].size);
		assert_memory_equal(back.data, objects[kind].data, back.size);
		ue_buffer_free(&back);
		assert_result(ue_from_text(&back, kind % 4 + 1, ue_view(text)), UE_ERR_FORMAT);
		assert_says(ue_kind_name(kind));
		assert_result(ue_validate(kind % 4 + 1, objects[kind]), UE_ERR_FORMAT);
		assert_says(ue_kind_name(kind));
		assert_result(ue_from_text(&back, kind, (ue_bytes){text.data, text.size - 4}),
					  UE_ERR_DAMAGED);
		assert_result(ue_from_text(&back, kind, STRING("123-45-6789")), UE_ERR_FORMAT);
		assert_null(strstr(ue_error_message(), "123"));
		assert_result(ue_from_text(&back, kind, (ue_bytes){"", UE_MAX_TEXT_BYTES + 1}),
					  UE_ERR_TOO_LARGE);
		ue_buffer_free(&text);
	}
	ue_buffer_free(&ciphertext);
	link_free(&l);
	party_free(&next);
	party_free(&p);
}

static void
every_mistyped_character_of_a_key_is_caught_on_its_line(void **state)
{
	party p = party_new(NULL, UE_SUITE_DEFAULT);
	ue_buffer line = line_of(&p);
	ue_keyset *keys;

	for (size_t at = 0; at < line.size; at++)
	{
		uint8_t right = line.data[at];

		for (int typed = 1; typed < 256; typed++)
		{
			line.data[at] = (uint8_t) typed;
			if (typed == right || (at == 0 && (typed == '#' || typed == '\n')))
				continue;
			assert_int_not_equal(parse(&keys, "# keys\n\n%s\n", line.data), UE_OK);
			assert_says("line 3");
		}
		line.data[at] = right;
	}
	ue_buffer_free(&line);
	party_free(&p);
}

static void
a_set_is_ordered_and_refuses_to_guess(void **state)
{
	party first = party_new(NULL, UE_SUITE_DEFAULT);
	party parties[] = {first, party_new(&first, UE_SUITE_DEFAULT),
					   party_new(&first, UE_SUITE_DEFAULT), party_new(NULL, UE_SUITE_DEFAULT)};
	ue_buffer lines[] = {line_of(&parties[0]), line_of(&parties[1]), line_of(&parties[2]),
						 line_of(&parties[3])};
	const ue_secret_key *key;
	ue_keyset *keys;

	assert_ok(parse(&keys, "\xEF\xBB\xBF  %s  # new\r\n\r\n%s\r\n\t%s", lines[1].data,
					lines[0].data, lines[1].data));
	assert_int_equal(ue_keyset_count(keys), 2);
	assert_ok(ue_keyset_newest(&key, keys));
	assert_true(ue_same_key(ue_secret_key_name(key), ue_secret_key_name(parties[1].secret)));
	assert_ok(ue_keyset_source(&key, keys, ue_secret_key_name(key)));
	assert_int_equal(ue_secret_key_name(key)->epoch, 0);
	ue_keyset_free(keys);
	/* Two keys of one epoch, and then two keyrings. */
	for (size_t other = 2; other <= 3; other++)
	{
		assert_ok(parse(&keys, "%s\n%s", lines[1].data, lines[other].data));
		assert_result(ue_keyset_newest(&key, keys), UE_ERR_ARGUMENT);
		assert_non_null(ue_keyset_find(keys, ue_secret_key_name(parties[other].secret)));
		ue_keyset_free(keys);
	}
	assert_result(parse(&keys, "# nothing\n"), UE_ERR_FORMAT);
	for (size_t i = 0; i < COUNT_OF(parties); i++)
	{
		ue_buffer_free(&lines[i]);
		party_free(&parties[i]);
	}
}

/* Takes the set over.  Its key for writing must be that party's, or else fail with the phrase. */
static void
assert_writes_under(ue_keyset *keys, const party *expected, const char *phrase)
{
	const ue_secret_key *key;

	assert_result(ue_keyset_for_writing(&key, keys), expected != NULL ? UE_OK : UE_ERR_ARGUMENT);
	if (expected != NULL)
		assert_ptr_equal(key, ue_keyset_find(keys, ue_secret_key_name(expected->secret)));
	else
	{
		assert_null(key);
		assert_says(phrase);
	}
	ue_keyset_free(keys);
}

static void
writers_pass_over_staged_keys(void **state)
{
	enum
	{
		OLD,
		NEW,
		TWIN,
		WITH_MAC,
		LATER,
		FOREIGN,
		COUNT
	};

	party p[COUNT];
	ue_buffer lines[COUNT];
	const uint8_t *line[COUNT];
	char mark[COUNT][64];
	const ue_secret_key *key;
	ue_keyset *keys;

	p[OLD] = party_new(NULL, UE_SUITE_128_MODULE);
	p[NEW] = party_new(&p[OLD], UE_SUITE_DEFAULT);
	p[TWIN] = party_new(&p[OLD], UE_SUITE_DEFAULT);
	p[WITH_MAC] = party_new(&p[OLD], UE_SUITE_AUTHENTICATED);
	p[LATER] = party_new(&p[NEW], UE_SUITE_DEFAULT);
	p[FOREIGN] = party_new(NULL, UE_SUITE_128_MODULE | UE_SUITE_AUTHENTICATED);
	for (size_t i = 0; i < COUNT; i++)
	{
		lines[i] = line_of(&p[i]);
		line[i] = lines[i].data;
		(void) snprintf(mark[i], sizeof mark[i], "# staged: %s",
						ue_key_to_text(ue_secret_key_name(p[i].secret)).id);
	}

	assert_ok(parse(&keys, "%s\n%s\n%s\n", line[OLD], mark[NEW], line[NEW]));
	assert_ok(ue_keyset_newest(&key, keys));
	assert_int_equal(ue_secret_key_name(key)->epoch, 1);
	assert_true(ue_secret_key_is_staged(key));
	assert_false(ue_secret_key_is_staged(ue_keyset_at(keys, 0)));
	assert_writes_under(keys, &p[OLD], NULL);

	/* A mark counts wherever it stands, and for every copy of its key. */
	assert_ok(parse(&keys, "%s\r\n%s #%s by Ada\r\n%s\n%s\n%s", line[NEW], line[NEW], mark[NEW],
					line[LATER], line[OLD], mark[LATER]));
	assert_writes_under(keys, &p[OLD], NULL);
	/* One that is cut off, or another key's, does not. */
	assert_ok(parse(&keys, "%s\n%s\n%s\n%.41s", mark[LATER], line[OLD], line[NEW], mark[NEW]));
	assert_writes_under(keys, &p[NEW], NULL);
	assert_ok(parse(&keys, "%s\n%s\n%s", line[NEW], line[LATER], mark[NEW]));
	assert_writes_under(keys, &p[LATER], NULL);
	assert_ok(parse(&keys, "%s\n%s", mark[NEW], line[NEW]));
	assert_writes_under(keys, NULL, "only staged keys");

	for (size_t other = TWIN; other <= FOREIGN; other++)
	{
		assert_ok(parse(&keys, "%s\n%s\n%s", line[NEW], line[other], mark[other]));
		assert_writes_under(keys, &p[NEW], NULL);
	}
	assert_ok(parse(&keys, "%s\n%s\n%s\n%s", line[NEW], line[TWIN], line[LATER], mark[LATER]));
	assert_writes_under(keys, NULL, "two keys of epoch 1");
	assert_ok(parse(&keys, "%s\n%s", line[NEW], line[FOREIGN]));
	assert_writes_under(keys, NULL, "one keyring's keys");
	assert_ok(parse(&keys, "%s\n%s\n%s", line[WITH_MAC], line[LATER], mark[WITH_MAC]));
	assert_writes_under(keys, NULL, "epoch 2 is not authenticated");
	for (size_t i = 0; i < COUNT; i++)
	{
		ue_buffer_free(&lines[i]);
		party_free(&p[i]);
	}
}

int
main(void)
{
	const struct CMUnitTest tests[] = {
		SEEDED(every_kind_round_trips_and_is_named_when_misplaced),
		SEEDED(every_mistyped_character_of_a_key_is_caught_on_its_line),
		SEEDED(a_set_is_ordered_and_refuses_to_guess),
		SEEDED(writers_pass_over_staged_keys),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
