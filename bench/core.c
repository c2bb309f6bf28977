/*
 * Times libue.  Each line of output is a name and its median seconds, and every result is checked.
 * Usage: core suite|kernels SUITE ROUNDS
 */
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include "lwe/lwe.h"
#include "module/ring.h"
#include "token.h"

#ifdef __x86_64__
#include <immintrin.h>
#endif

#define MAX_ROUNDS 101
#define MAX_JOBS 16
#define VALUES 256

static const ue_bytes value = {"900-00-0001", 11};

typedef struct bench
{
	ue_suite suite;
	ue_keyset *keys[2];
	ue_buffer new_public_key;
	ue_buffer token_binary[2];
	ue_token *token[2];
	ue_updater *updater[2];
	ue_encryptor *encryptor;
	ue_decryptor *decryptor[2];
	ue_bytes old[VALUES];
	/* What the last job made, to be checked outside its time. */
	ue_buffer made[VALUES];
} bench;

/* It returns how many operations it did. */
typedef struct job
{
	const char *name;
	double (*run)(bench *, ue_token_type);
	ue_token_type type;
	const char *kernel;
} job;

static void
must(ue_result result)
{
	if (result != UE_OK)
	{
		(void) fprintf(stderr, "core: %s\n", ue_error_message());
		exit(EXIT_FAILURE);
	}
}

static double
now(void)
{
	struct timespec time;

	clock_gettime(CLOCK_MONOTONIC, &time);
	return (double) time.tv_sec + (double) time.tv_nsec / 1e9;
}

static const ue_secret_key *
key_of(const bench *b, int epoch)
{
	return ue_keyset_at(b->keys[epoch], 0);
}

static double
keygen(bench *b, ue_token_type type)
{
	must(ue_keygen(b->made, b->suite));
	return 1;
}

static double
encrypt(bench *b, ue_token_type type)
{
	for (size_t i = 0; i < VALUES; i++)
		must(ue_encrypt(&b->made[i], b->encryptor, value, (ue_bytes){0}, UE_MODE_FULL));
	return VALUES;
}

static void
decrypt_and_compare(bench *b, ue_bytes ciphertext, uint32_t epoch)
{
	ue_buffer opened;

	must(ue_decrypt(&opened, b->decryptor[epoch], ciphertext, (ue_bytes){0}));
	if (opened.size != value.size || memcmp(opened.data, value.data, value.size) != 0)
		must(FAIL(UE_ERR_DAMAGED, "a value came back wrong"));
	ue_buffer_free(&opened);
}

static double
decrypt(bench *b, ue_token_type type)
{
	for (size_t i = 0; i < VALUES; i++)
		decrypt_and_compare(b, b->old[i], 0);
	return VALUES;
}

static double
tokengen(bench *b, ue_token_type type)
{
	must(type == UE_TOKEN_COMPACT
			 ? ue_tokengen(b->made, key_of(b, 0), key_of(b, 1))
			 : ue_tokengen_public(b->made, key_of(b, 0), ue_view(b->new_public_key)));
	return 1;
}

static double
load(bench *b, ue_token_type type)
{
	ue_token *token;

	must(ue_token_load(&token, ue_view(b->token_binary[type])));
	ue_token_free(token);
	return 1;
}

static double
update_one(bench *b, ue_token_type type)
{
	for (size_t i = 0; i < BATCH_ROWS; i++)
		must(ue_update(&b->made[i], b->updater[type], b->old[i]));
	return BATCH_ROWS;
}

static double
update_many(bench *b, ue_token_type type)
{
	must(ue_update_many(b->made, b->updater[type], b->old, VALUES));
	return VALUES;
}

static const lwe_key *
matrices_of(const bench *b, ue_token_type type)
{
	return b->token[type]->matrices.data;
}

/* The columns that an 11-byte value needs. */
static size_t
used_bytes(const matrix *m)
{
	return m->rows * (m->columns - BLOCK_COLUMNS / 2) * PLANES;
}

#ifdef __x86_64__
#define VNNI __attribute__((target("avx512f,avx512vnni")))
#define AVX2 __attribute__((target("avx2")))

static size_t
bytes_multiplied(const bench *b, ue_token_type type)
{
	return VALUES *
		   (used_bytes(&matrices_of(b, type)->switching) + used_bytes(&matrices_of(b, type)->a_b));
}

/* Only a batch's multiplications, on registers alone: no kernel could be faster. */
AVX2 static double
peak_avx2(bench *b, ue_token_type type)
{
	size_t products = bytes_multiplied(b, type) / sizeof(__m256i);
	__m256i operand = *(const __m256i *) matrices_of(b, type)->switching.tiles, result;

	for (size_t done = 0; done < products; done += 16)
	{
		UNROLLED
		for (size_t i = 0; i < 16; i++)
			__asm__ volatile("vpmaddwd %1, %1, %0" : "=x"(result) : "x"(operand));
	}
	return VALUES;
}

/* The same for a short value in a module suite.  A product with a root takes four instructions. */
AVX2 static double
peak_ring(bench *b, ue_token_type type)
{
	const ring_matrix *m = b->token[type]->matrices.data;
	size_t vectors = DEGREE / 8, layer = 4 * vectors / 2;
	size_t columns = m->columns - MESSAGE_POLYNOMIALS + 1;
	size_t forward = 5 * vectors / 4 + 6 * layer, backward = (5 + 4) * vectors + 8 * layer;
	size_t products = VALUES * (m->rows * (forward + columns * 2 * vectors) + columns * backward);
	__m256i operand = *(const __m256i *) m->strips, result;

	for (size_t done = 0; done < products; done += 16)
	{
		UNROLLED
		for (size_t i = 0; i < 16; i++)
			__asm__ volatile("vpmuldq %1, %1, %0" : "=x"(result) : "x"(operand));
	}
	return VALUES;
}

VNNI static double
peak_vnni(bench *b, ue_token_type type)
{
	size_t products = bytes_multiplied(b, type) / sizeof(__m512i);
	const __m512i *operands = (const __m512i *) matrices_of(b, type)->switching.tiles;
	__m512i left = operands[0], right = operands[1], sums[16];

	UNROLLED
	for (size_t i = 0; i < COUNT_OF(sums); i++)
		sums[i] = operands[i];
	for (size_t done = 0; done < products; done += COUNT_OF(sums))
	{
		UNROLLED
		for (size_t i = 0; i < COUNT_OF(sums); i++)
			__asm__ volatile("vpdpbusd %2, %1, %0" : "+v"(sums[i]) : "v"(left), "v"(right));
	}
	return VALUES;
}

/* Only reads what a single update's key switch must read. */
AVX2 static double
bandwidth(bench *b, ue_token_type type)
{
	const __m256i *lines = (const __m256i *) matrices_of(b, type)->switching.tiles;

	for (size_t pass = 0; pass < BATCH_ROWS; pass++)
		for (size_t i = 0; i < used_bytes(&matrices_of(b, type)->switching) / sizeof *lines; i++)
			__asm__ volatile("" : : "x"(lines[i]));
	return BATCH_ROWS;
}
#endif

static void
check_and_free(bench *b, ue_token_type type)
{
	for (size_t i = 0; i < VALUES && b->made[i].data != NULL; i++)
	{
		ue_info info;

		must(ue_inspect(&info, UE_KIND_ANY, ue_view(b->made[i])));
		must(ue_validate(info.kind, ue_view(b->made[i])));
		if (info.kind == UE_KIND_CIPHERTEXT)
			decrypt_and_compare(b, ue_view(b->made[i]), info.key.epoch);
		if (info.kind == UE_KIND_TOKEN &&
			memcmp(b->made[i].data, b->token_binary[type].data, info.size) != 0)
			must(FAIL(UE_ERR_DAMAGED, "a token differs from the one that the updates use"));
		ue_buffer_free(&b->made[i]);
	}
}

static void
prepare(bench *b, ue_token_type last_type)
{
	ue_public_key *public_key;

	for (int epoch = 0; epoch < 2; epoch++)
	{
		must(epoch == 0 ? ue_keygen(b->made, b->suite)
						: ue_next_key(b->made, key_of(b, 0), b->suite));
		must(ue_keyset_load(&b->keys[epoch], ue_view(b->made[0])));
		must(ue_decryptor_new(&b->decryptor[epoch], b->keys[epoch]));
	}
	must(ue_pubkey(&b->new_public_key, key_of(b, 1)));
	for (ue_token_type type = UE_TOKEN_COMPACT; type <= last_type; type++)
	{
		tokengen(b, type);
		b->token_binary[type] = b->made[0];
		must(ue_token_load(&b->token[type], ue_view(b->token_binary[type])));
		must(ue_updater_new(&b->updater[type], b->token[type]));
	}
	must(ue_pubkey(b->made, key_of(b, 0)));
	must(ue_public_key_load(&public_key, ue_view(b->made[0])));
	must(ue_encryptor_new(&b->encryptor, public_key));
	encrypt(b, UE_TOKEN_COMPACT);
	for (size_t i = 0; i < VALUES; i++)
		b->old[i] = ue_view(b->made[i]);
	memset(b->made, 0, sizeof b->made);
}

static int
compare_seconds(const void *a, const void *b)
{
	return (*(const double *) a > *(const double *) b) -
		   (*(const double *) a < *(const double *) b);
}

static void
run_interleaved(bench *b, const job *jobs, size_t count, size_t rounds)
{
	static double seconds[MAX_JOBS][MAX_ROUNDS];

	for (size_t round = 0; round < rounds; round++)
	{
		for (size_t j = 0; j < count; j++)
		{
			must(ue_kernel_select(jobs[j].kernel != NULL ? jobs[j].kernel : "auto"));

			double started = now();
			double operations = jobs[j].run(b, jobs[j].type);

			seconds[j][round] = (now() - started) / operations;
			check_and_free(b, jobs[j].type);
		}
	}
	for (size_t j = 0; j < count; j++)
	{
		qsort(seconds[j], rounds, sizeof(double), compare_seconds);
		printf("%s%s%s %.9f\n", jobs[j].name, jobs[j].kernel != NULL ? "/" : "",
			   jobs[j].kernel != NULL ? jobs[j].kernel : "", seconds[j][rounds / 2]);
	}
}

static size_t
kernel_jobs(job *jobs, ue_suite suite)
{
	size_t count = 0;

	for (size_t i = 0; ue_kernel_available(i) != NULL; i++)
	{
		jobs[count++] = (job){"batch", update_many, .kernel = ue_kernel_available(i)};
		jobs[count++] = (job){"single", update_one, .kernel = ue_kernel_available(i)};
	}
#ifdef __x86_64__
	if (cpu_runs(CPU_AVX2) && family_of(suite) == &module_family)
		jobs[count++] = (job){.name = "peak", peak_ring};
	else if (cpu_runs(CPU_AVX2))
	{
		jobs[count++] = (job){.name = "peak", cpu_runs(CPU_AVX512_VNNI) ? peak_vnni : peak_avx2};
		jobs[count++] = (job){.name = "bandwidth", bandwidth};
	}
#endif
	return count;
}

int
main(int argc, char **argv)
{
	static const job suite_jobs[] = {
		{.name = "KG", keygen},
		{.name = "Enc", encrypt},
		{.name = "Dec", decrypt},
		{.name = "TG/compact", tokengen},
		{.name = "load/compact", load},
		{.name = "Upd1/compact", update_one},
		{.name = "Upd/compact", update_many},
		{.name = "TG/public", tokengen, UE_TOKEN_PUBLIC},
		{.name = "load/public", load, UE_TOKEN_PUBLIC},
		{.name = "Upd/public", update_many, UE_TOKEN_PUBLIC},
	};
	static bench b;
	size_t rounds = strtoul(argv[argc - 1], NULL, 10);
	job jobs[MAX_JOBS];

	if (argc != 4 || rounds < 1 || rounds > MAX_ROUNDS)
		must(FAIL(UE_ERR_ARGUMENT, "usage: core suite|kernels SUITE ROUNDS"));
	must(ue_suite_by_name(&b.suite, argv[2]));

	bool is_suite = strcmp(argv[1], "suite") == 0;

	prepare(&b, is_suite ? UE_TOKEN_PUBLIC : UE_TOKEN_COMPACT);
	if (is_suite)
		run_interleaved(&b, suite_jobs, COUNT_OF(suite_jobs), rounds);
	else
		run_interleaved(&b, jobs, kernel_jobs(jobs, b.suite), rounds);
	return EXIT_SUCCESS;
}
