#include "ring.h"

/* Twice what that work takes with an optimized kernel. */
#define WORK_STACK_BYTES 8192

expanded
ring_matrix_allocate(size_t rows, size_t columns)
{
	size_t size = sizeof(ring_matrix) + rows * columns * DEGREE * sizeof(int32_t);
	ring_matrix *m = allocate(size);

	if (m != NULL)
		*m = (ring_matrix){rows, columns};
	return (expanded){m, size};
}

void
ring_matrix_set_row(ring_matrix *m, size_t row, const int32_t *transforms)
{
	for (size_t at = 0; at < m->columns * DEGREE; at += STRIP)
		memcpy(m->strips + at * m->rows + row * STRIP, transforms + at, STRIP * sizeof(int32_t));
}

APART void
wipe_stack_below(void)
{
	uint8_t below_the_caller[WORK_STACK_BYTES];

	ue_wipe(below_the_caller, sizeof below_the_caller);
}
