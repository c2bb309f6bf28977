/* Every kernel against the definitions, the portable one included.  It prints TAP by itself. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "lwe/kernel/kernel.h"
#include "ring_kernels.h"

#define MAX_DEPTH 4096
#define MAX_ROWS 19
#define MAX_N 2048
#define STRIDE 32
#define RANDOM (-1)
#define RANDOM_SMALL (-2)
#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))

static uint64_t random_state = 1;

static uint32_t
value_or_random(int64_t value)
{
	random_state = random_state * UINT64_C(6364136223846793005) + 1;
	if (value == RANDOM_SMALL)
		return (uint32_t) (random_state >> 32) % (2 * CHI_STEPS + 1) - CHI_STEPS;
	return value == RANDOM ? (uint32_t) (random_state >> 32) : (uint32_t) value;
}

/* Operands have their exact sizes, so that AddressSanitizer sees any access beyond them. */
static void *
exactly(size_t size)
{
	void *memory;

	if (posix_memalign(&memory, _Alignof(tile), size) != 0)
		abort();
	return memory;
}

static bool
multiplies(const kernel *k, size_t rows, size_t depth, int64_t digit, int64_t coefficient)
{
	size_t n_sums = (rows - 1) * STRIDE + TILE_COLUMNS;
	tile *panel = exactly(depth / TILE_ROWS * sizeof *panel);
	int8_t *left = exactly(1 + rows * depth);
	uint32_t *sums = exactly(n_sums * sizeof *sums);
	uint32_t expected[MAX_ROWS * STRIDE];
	bool is_small = true;

	for (size_t i = 0; i < n_sums; i++)
		sums[i] = expected[i] = value_or_random(RANDOM);
	for (size_t i = 0; i < rows * depth; i++)
	{
		left[1 + i] = (int8_t) value_or_random(digit);
		is_small = is_small && abs(left[1 + i]) <= CHI_STEPS;
	}
	for (size_t i = 0; i < depth; i++)
	{
		for (size_t j = 0; j < TILE_COLUMNS; j++)
		{
			uint32_t entry = value_or_random(coefficient);

			for (size_t p = 0; p < PLANES; p++)
				panel[i / TILE_ROWS].plane[p][j][i % TILE_ROWS] = (uint8_t) (entry >> 8 * p);
			for (size_t row = 0; row < rows; row++)
				expected[row * STRIDE + j] =
					(expected[row * STRIDE + j] + (uint32_t) left[1 + row * depth + i] * entry) &
					COEFFICIENT_MASK;
		}
	}
	k->multiply(&(product){sums, STRIDE, left + 1, depth, rows, depth, is_small}, panel);

	bool equal = memcmp(sums, expected, n_sums * sizeof *sums) == 0;

	free(sums);
	free(left);
	free(panel);
	return equal;
}

static bool
multiplies_every_shape(const kernel *k)
{
	static const size_t depths[] = {64, 320, 1216};
	bool equal = true;

	for (size_t rows = 1; rows <= MAX_ROWS; rows++)
		for (size_t d = 0; d < COUNT_OF(depths); d++)
			equal = equal && multiplies(k, rows, depths[d], RANDOM, RANDOM) &&
					multiplies(k, rows, depths[d], RANDOM_SMALL, RANDOM);
	return equal;
}

static bool
multiplies_extremes(const kernel *k)
{
	static const int64_t digits[] = {0x80, 0x81, 0x7f, 0xff,   0xf9,
									 0xfa, 6,    7,    RANDOM, RANDOM_SMALL};
	static const int64_t coefficients[] = {0xffffff, 0x800000, 0x808080, 0x7f7f7f,
										   0x7f8000, 0x807fff, RANDOM};
	bool equal = true;

	for (size_t d = 0; d < COUNT_OF(digits); d++)
		for (size_t c = 0; c < COUNT_OF(coefficients); c++)
			equal = equal && multiplies(k, 15, MAX_DEPTH, digits[d], coefficients[c]);
	return equal;
}

static bool
samples_exactly_chi(const kernel *k)
{
	static const int weights[] = {18286, 14320, 6876, 2023, 364, 40, 2};
	static uint16_t inputs[1 << 16];
	static int8_t samples[1 << 16];
	static int8_t portable[1 << 16];
	int counts[256] = {0};
	bool equal = true;

	for (size_t i = 0; i < COUNT_OF(inputs); i++)
		inputs[i] = (uint16_t) i;
	k->sample(samples, inputs, COUNT_OF(inputs));
	kernel_portable.sample(portable, inputs, COUNT_OF(inputs));
	for (size_t i = 0; i < COUNT_OF(inputs); i++)
		counts[samples[i] + 128]++;
	for (int value = -6; value <= 6; value++)
		equal = equal && counts[value + 128] == weights[abs(value)];
	return equal && memcmp(samples, portable, sizeof samples) == 0;
}

static bool
projects(const kernel *k, size_t n, int64_t word, int64_t entry)
{
	uint16_t *vector = exactly(n * sizeof *vector);
	int8_t *columns = exactly(64 * n);
	uint16_t expected[64] = {0};
	uint16_t out[64];

	for (size_t i = 0; i < n; i++)
		vector[i] = (uint16_t) value_or_random(word);
	for (size_t i = 0; i < 64 * n; i++)
	{
		columns[i] = (int8_t) ((int) (value_or_random(entry) % 13) - 6);
		expected[i / n] = (uint16_t) (expected[i / n] + vector[i % n] * columns[i]);
	}
	k->project(out, vector, columns, n, 64);
	free(columns);
	free(vector);
	return memcmp(out, expected, sizeof out) == 0;
}

static bool
projects_any_input(const kernel *k)
{
	return projects(k, 1216, RANDOM, RANDOM) && projects(k, 1664, RANDOM, RANDOM) &&
		   projects(k, MAX_N, 0xffff, 0) && projects(k, MAX_N, 0xffff, 12) &&
		   projects(k, MAX_N, 0x8080, 0);
}

int
main(void)
{
	/* Each has one of the two functions. */
	static const struct
	{
		const char *name;
		bool (*passes)(const kernel *);
		bool (*passes_in_ring)(const ring_kernel *);
	} tests[] = {
		{"multiplies every shape", multiplies_every_shape, NULL},
		{"multiplies extreme inputs", multiplies_extremes, NULL},
		{"samples exactly chi", samples_exactly_chi, NULL},
		{"projects", projects_any_input, NULL},
		{"multiplies polynomials", NULL, multiplies_polynomials},
		{"multiplies extreme transforms", NULL, multiplies_extreme_transforms},
	};

	int number = 0;
	int failures = 0;

	printf("1..%zu\n", N_INSTRUCTION_SETS * COUNT_OF(tests));
	for (instruction_set k = 0; k < N_INSTRUCTION_SETS; k++)
	{
		for (size_t t = 0; t < COUNT_OF(tests); t++)
		{
			bool runs = cpu_runs(k);
			bool passed =
				!runs || (tests[t].passes != NULL ? tests[t].passes(lwe_kernels[k])
												  : tests[t].passes_in_ring(ring_kernel_for(k)));

			printf("%s %d - %s %s%s\n", passed ? "ok" : "not ok", ++number, instruction_set_name(k),
				   tests[t].name, runs ? "" : " # SKIP this CPU lacks it");
			failures += !passed;
		}
	}
	return failures > 0;
}
