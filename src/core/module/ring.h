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

/* Call it after a kernel has had a secret.  A compiler spills vectors where C cannot name them. */
void wipe_kernel_stack(void);

#endif
