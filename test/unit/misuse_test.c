/* A misused handle works or fails, and never gives a weak or a wrong value. */
#include <pthread.h>

#include "support.h"

static party old_key;
static party new_key;
static link_between rotation;
static ue_buffer original;

static int
set_up(void **state)
{
	old_key = party_new(NULL, UE_SUITE_DEFAULT);
	new_key = party_new(&old_key, UE_SUITE_DEFAULT);
	rotation = link_new(&old_key, &new_key, UE_TOKEN_COMPACT);
	original = encrypted_sample(&old_key, 11, NO_CONTEXT, UE_MODE_FULL);
	return 0;
}

static int
tear_down(void **state)
{
	ue_buffer_free(&original);
	link_free(&rotation);
	party_free(&new_key);
	party_free(&old_key);
	return 0;
}

static void
a_handle_outlives_what_it_was_made_from(void **state)
{
	ue_public_key_free(old_key.public_key);
	ue_token_free(rotation.token);
	ue_keyset_free(new_key.keys);
	old_key.public_key = NULL;
	rotation.token = NULL;
	new_key.keys = NULL;

	ue_buffer value = encrypted_sample(&old_key, 300, NO_CONTEXT, UE_MODE_FULL);

	update_in_place(&value, &rotation);
	assert_opens_to_sample(&new_key, value, 300, NO_CONTEXT);
	ue_buffer_free(&value);
}

typedef ue_result (*handle_call)(void);

static ue_result
encrypt_one(void)
{
	/* Longer than the masks that are computed ahead. */
	static const uint8_t value[10000];
	ue_buffer out;
	ue_result result = ue_encrypt(&out, old_key.encryptor, (ue_bytes){value, sizeof value},
								  NO_CONTEXT, UE_MODE_FULL);

	ue_buffer_free(&out);
	return result;
}

static ue_result
update_one(void)
{
	ue_buffer out;
	ue_result result = ue_update(&out, rotation.updater, ue_view(original));

	ue_buffer_free(&out);
	return result;
}

static ue_result
verify_one(void)
{
	return ue_verify(old_key.decryptor, ue_view(original));
}

typedef struct intrusion
{
	handle_call call;
	ue_result result;
} intrusion;

static void *
intrude(void *argument)
{
	intrusion *i = argument;

	i->result = i->call();
	return NULL;
}

/* As a cancel hook, it has a second thread use the handle in the midst of the first one's call. */
static bool
let_another_thread_in(void *argument)
{
	intrusion *i = argument;
	pthread_t thread;

	if (i->result == UE_OK && pthread_create(&thread, NULL, intrude, i) == 0)
		(void) pthread_join(thread, NULL);
	return false;
}

static void
a_second_thread_is_refused(void **state)
{
	const handle_call calls[] = {encrypt_one, update_one, verify_one};

	for (size_t n = 0; n < COUNT_OF(calls); n++)
	{
		intrusion i = {.call = calls[n]};

		ue_set_cancel_hook(let_another_thread_in, &i);
		assert_ok(calls[n]());
		ue_set_cancel_hook(NULL, NULL);
		assert_int_equal(i.result, UE_ERR_ARGUMENT);
		assert_ok(calls[n]());
	}
}

static void
nothing_damaged_gets_a_text_form(void **state)
{
	ue_buffer objects[] = {old_key.public_binary, rotation.binary};
	ue_buffer text;

	for (size_t i = 0; i < COUNT_OF(objects); i++)
	{
		objects[i].data[objects[i].size - 1] ^= 1;
		assert_result(ue_to_text(&text, ue_view(objects[i])), UE_ERR_DAMAGED);
	}
}

int
main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test_setup_teardown(a_handle_outlives_what_it_was_made_from, set_up, tear_down),
		cmocka_unit_test_setup_teardown(a_second_thread_is_refused, set_up, tear_down),
		cmocka_unit_test_setup_teardown(nothing_damaged_gets_a_text_form, set_up, tear_down),
	};

	return cmocka_run_group_tests(tests, seed_randomness, NULL);
}
