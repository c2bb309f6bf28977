/*
 * The three loops that take nearly all the time.  Each instruction set has its own, with the same
 * results as portable.c.  None has a branch or an index that depends on the data.
 */
#ifndef UE_KERNEL_H
#define UE_KERNEL_H

#include <stddef.h>
#include <stdint.h>

#include "cpu.h"

#define TILE_ROWS ((size_t) 4)
#define TILE_COLUMNS ((size_t) 16)
#define PLANES ((size_t) 3)
#define COEFFICIENT_MASK 0xffffff
/* A kernel may prefetch this far past its panel. */
#define PREFETCH_TILES 64

/*
 * 4 rows by 16 columns of a matrix modulo 2^24, a byte plane at a time.  A column's four rows are
 * adjacent, as the CPUs' byte dot products want them.  A panel is a column of tiles.
 */
typedef struct tile
{
	_Alignas(64) uint8_t plane[PLANES][TILE_COLUMNS][TILE_ROWS];
} tile;

/* sums (rows x 16) += left (rows x depth) . panel (depth x 16), modulo 2^24. */
typedef struct product
{
	uint32_t *sums;
	size_t sums_stride;
	const int8_t *left;
	size_t left_stride;
	size_t rows;
	size_t depth;  /* a multiple of 64 */
	bool is_small; /* no entry of left is larger than chi's, which a kernel may use */
} product;

/*
 * chi's cumulative table, FrodoKEM-1344's.  A sample's magnitude is the number of entries below
 * the input's top 15 bits, and the input's lowest bit makes it negative.
 */
#define CHI_STEPS 6
static const int16_t chi_table[CHI_STEPS] = {9142, 23462, 30338, 32361, 32725, 32765};

typedef struct kernel
{
	void (*multiply)(const product *job, const tile *panel);
	/* count is a multiple of 64. */
	void (*sample)(int8_t *noise, const uint16_t *uniform, size_t count);
	/* out[j] = vector . columns[j] modulo 2^16, for columns from chi; sizes as above. */
	void (*project)(uint16_t *out, const uint16_t *vector, const int8_t *columns, size_t n,
					size_t count);
} kernel;

extern const kernel kernel_vnni, kernel_avx2, kernel_neon_dot, kernel_neon, kernel_portable;
extern const kernel *const lwe_kernels[N_INSTRUCTION_SETS];

const kernel *kernel_in_use(void);

#endif
