/* No mask is used twice.  Equal inputs under equal masks would start with equal words. */
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include "support.h"

#define MAX_SEEN 4096

/* Shared with child processes. */
static struct seen
{
	_Atomic size_t count;
	uint64_t starts[MAX_SEEN];
} * seen;

static party old_key;
static party new_key;
static link_between rotation;
static ue_buffer original;

static int
set_up(void **state)
{
	seen = mmap(NULL, sizeof *seen, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
	old_key = party_new(NULL, UE_SUITE_DEFAULT);
	new_key = party_new(&old_key, UE_SUITE_DEFAULT);
	rotation = link_new(&old_key, &new_key, UE_TOKEN_COMPACT);
	original = encrypted_sample(&old_key, 11, NO_CONTEXT, UE_MODE_FULL);
	return seen == MAP_FAILED;
}

static int
tear_down(void **state)
{
	ue_buffer_free(&original);
	link_free(&rotation);
	party_free(&new_key);
	party_free(&old_key);
	return munmap(seen, sizeof *seen);
}

static void
record(ue_result result, ue_buffer *ciphertext)
{
	layout l = result == UE_OK ? layout_of(*ciphertext) : (layout){0};

	for (size_t at = l.blocks_at; at < l.tail_at; at += block_offset(l.info.key.suite, 1))
		memcpy(&seen->starts[seen->count++], ciphertext->data + at, sizeof(uint64_t));
	ue_buffer_free(ciphertext);
}

static void
use_masks(ue_encryptor *encryptor, ue_updater *updater, int times)
{
	ue_buffer out;

	for (int i = 0; i < times; i++)
	{
		record(ue_encrypt(&out, encryptor, STRING("the same"), NO_CONTEXT, UE_MODE_FULL), &out);
		record(ue_update(&out, updater, ue_view(original)), &out);
	}
}

static int
compare_starts(const void *a, const void *b)
{
	return memcmp(a, b, sizeof(uint64_t));
}

static void
assert_all_distinct(size_t expected)
{
	assert_int_equal(seen->count, expected);
	qsort(seen->starts, expected, sizeof(uint64_t), compare_starts);
	for (size_t i = 1; i < expected; i++)
		assert_int_not_equal(seen->starts[i - 1], seen->starts[i]);
}

static void
across_rows_and_blocks(void **state)
{
	ue_buffer out;

	use_masks(old_key.encryptor, rotation.updater, 300);

	ue_suite suite = suite_under_test();
	ue_buffer value = encrypted_sample(&old_key, 200 * family_of(suite)->block_payload - 49,
									   NO_CONTEXT, UE_MODE_FULL);

	uint8_t *blocks = value.data + layout_of(value).blocks_at;

	/* With every block alike, only their masks set them apart. */
	for (size_t b = 1; b < 200; b++)
		memcpy(blocks + block_offset(suite, b), blocks, block_offset(suite, 1));
	record(ue_update(&out, rotation.updater, ue_view(value)), &out);
	record(ue_update_seeded(&out, rotation.updater, ue_view(value), STRING("sixteen bytes...")),
		   &out);
	value.data[value.size - 1] ^= 1;
	record(ue_update_seeded(&out, rotation.updater, ue_view(value), STRING("sixteen bytes...")),
		   &out);
	record(ue_update_seeded(&out, rotation.updater, ue_view(value), STRING("sixteen bytes....")),
		   &out);
	ue_buffer_free(&value);
	assert_all_distinct(600 + 4 * 200);
}

static void
across_fork(void **state)
{
	/* This leaves most of a batch computed ahead. */
	use_masks(old_key.encryptor, rotation.updater, 70);
	for (int child = 0; child < 3; child++)
	{
		pid_t process = fork();
		int status;

		if (process == 0)
		{
			use_masks(old_key.encryptor, rotation.updater, 70);
			_exit(0);
		}
		assert_int_equal(waitpid(process, &status, 0), process);
	}
	use_masks(old_key.encryptor, rotation.updater, 70);
	assert_all_distinct((size_t) 5 * 140);
}

static pid_t pretended_id;

/* In place of the C library's.  The first process of every PID namespace has the same id. */
pid_t
getpid(void)
{
	return pretended_id != 0 ? pretended_id : (pid_t) syscall(SYS_getpid);
}

/* A bare clone() runs no handler of fork(). */
static void
across_a_clone_with_the_same_id(void **state)
{
	pretended_id = getpid();
	use_masks(old_key.encryptor, rotation.updater, 70);
	for (int child = 0; child < 2; child++)
	{
		pid_t process = (pid_t) syscall(SYS_clone, SIGCHLD, 0, 0, 0, 0);
		int status;

		if (process == 0)
		{
			use_masks(old_key.encryptor, rotation.updater, 70);
			_exit(0);
		}
		assert_int_equal(waitpid(process, &status, 0), process);
	}
	use_masks(old_key.encryptor, rotation.updater, 70);
	pretended_id = 0;
	assert_all_distinct((size_t) 4 * 140);
}

static void *
use_shared_keys(void *unused)
{
	ue_encryptor *encryptor = NULL;
	ue_updater *updater = NULL;

	if (ue_encryptor_new(&encryptor, old_key.public_key) == UE_OK &&
		ue_updater_new(&updater, rotation.token) == UE_OK)
		use_masks(encryptor, updater, 100);
	ue_encryptor_free(encryptor);
	ue_updater_free(updater);
	return NULL;
}

static void
across_threads(void **state)
{
	pthread_t threads[4];

	for (size_t i = 0; i < COUNT_OF(threads); i++)
		assert_int_equal(pthread_create(&threads[i], NULL, use_shared_keys, NULL), 0);
	for (size_t i = 0; i < COUNT_OF(threads); i++)
		assert_int_equal(pthread_join(threads[i], NULL), 0);
	assert_all_distinct((size_t) 4 * 200);
}

static bool
after_countdown(void *polls_left)
{
	return --*(int *) polls_left < 0;
}

static void
after_an_error_in_mid_batch(void **state)
{
	ue_bytes many[70];
	ue_buffer out[70];

	for (size_t i = 0; i < COUNT_OF(many); i++)
		many[i] = ue_view(original);
	for (int attempt = 0; attempt < 20; attempt++)
	{
		int polls_left = attempt * (ue_suite_batch(suite_under_test()) > 1 ? 9 : 3);

		ue_set_cancel_hook(after_countdown, &polls_left);
		assert_result(ue_update_many(out, rotation.updater, many, COUNT_OF(many)),
					  UE_ERR_CANCELLED);
		ue_set_cancel_hook(NULL, NULL);
		assert_ok(ue_update_many(out, rotation.updater, many, COUNT_OF(many)));
		for (size_t i = 0; i < COUNT_OF(many); i++)
		{
			assert_opens_to_sample(&new_key, out[i], 11, NO_CONTEXT);
			record(UE_OK, &out[i]);
		}
	}
	assert_all_distinct(20 * COUNT_OF(many));
}

/* These use the system's real generator, since that is what they test. */
int
main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test_setup_teardown(across_rows_and_blocks, set_up, tear_down),
		cmocka_unit_test_setup_teardown(across_fork, set_up, tear_down),
		cmocka_unit_test_setup_teardown(across_a_clone_with_the_same_id, set_up, tear_down),
		cmocka_unit_test_setup_teardown(across_threads, set_up, tear_down),
		cmocka_unit_test_setup_teardown(after_an_error_in_mid_batch, set_up, tear_down),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
