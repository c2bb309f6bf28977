/*
 * Products in R = Z_q[X] / (X^256 + 1), by the number-theoretic transform of FIPS 204, section 7.5.
 * No kernel has a branch or an index that depends on the data.
 *
 * A polynomial is 256 coefficients, aligned to 64 bytes, and seen as a square of 16 by 16.  The
 * transform takes each column through four layers of butterflies, transposes the square, and does
 * so again.  So all work is on whole rows, whatever the width of a vector.
 *
 * Kernels agree modulo q, and keep to the bounds below.  One may multiply what another transformed.
 */
#ifndef UE_RING_KERNEL_H
#define UE_RING_KERNEL_H

#include <stddef.h>
#include <stdint.h>

#include "cpu.h"

#define MODULUS 8380417
#define DEGREE ((size_t) 256)
#define SIDE ((size_t) 16)
/* q^-1 modulo 2^32 */
#define MODULUS_INVERSE 58728449

/* A matrix lies column by column, then strip by strip, then row by row: the order of its use. */
#define STRIP ((size_t) 32)
/* With so many rows, a sum of products of transforms stays below 2^62. */
#define MAX_TERMS ((size_t) 40)

/* For each column of the square: a constant w of at most q / 2, and w.2^32 / q rounded. */
typedef struct constants
{
	_Alignas(64) int32_t value[SIDE];
	int32_t quotient[SIDE];
	/* w in 0..q - 1.  Read as unsigned, the quotient is this one's. */
	uint32_t unsigned_value[SIDE];
} constants;

/* By pass, and by a butterfly's place in the binary tree of its pass, from 1. */
typedef struct roots_of_unity
{
	constants forward[2][SIDE];
	constants inverse[2][SIDE];
	/* 2^32 / 256, which undoes a product's Montgomery reduction and the inverse's growth. */
	constants scale;
	/* q, where a compiler cannot see it.  Shifts and sums in place of a product are slower. */
	_Alignas(64) int32_t modulus[SIDE];
} roots_of_unity;

/* ring_kernel_for() fills them in. */
extern roots_of_unity ring_roots;

typedef struct ring_kernel
{
	/* In place, from coefficients below 2^24 to below 15q, in magnitude. */
	void (*transform)(int32_t *polynomials, size_t count);
	/* The same from coefficients in -2..2. */
	void (*transform_small)(int32_t *out, const int8_t *polynomials, size_t count);
	/* Transforms times the first columns of a matrix of transforms: coefficients below 2^24. */
	void (*multiply)(int32_t *out, const int32_t *left, const int32_t *matrix, size_t rows,
					 size_t columns);
} ring_kernel;

extern const ring_kernel ring_kernel_avx2, ring_kernel_neon, ring_kernel_portable;

const ring_kernel *ring_kernel_for(instruction_set set);
const ring_kernel *ring_kernel_in_use(void);

#endif
