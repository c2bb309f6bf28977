/* Matrices of polynomials, kept as transforms, and the one product that the whole family uses. */
#ifndef UE_MODULE_RING_H
#define UE_MODULE_RING_H

#include "params.h"

typedef struct ring_matrix
{
	size_t rows;
	size_t columns;
	_Alignas(64) int32_t strips[];
} ring_matrix;

/* One allocation, which is NULL if memory is out. */
expanded ring_matrix_allocate(size_t rows, size_t columns);
/* Sets a whole row, from the transforms of its polynomials. */
void ring_matrix_set_row(ring_matrix *m, size_t row, const int32_t *transforms);

/* out = left . (the first columns of m), where left has the transform of each factor. */
static inline void
ring_multiply(int32_t *out, const int32_t *left, const ring_matrix *m, size_t columns)
{
	ring_kernel_in_use()->multiply(out, left, m->strips, m->rows, columns);
}

/*
 * A compiler spills secrets where C cannot name them.  So each entry of the table keeps the large
 * arrays in its own frame, does its work in a function that is APART, and then wipes below itself.
 */
#define APART __attribute__((noinline))
void wipe_stack_below(void);

#endif
