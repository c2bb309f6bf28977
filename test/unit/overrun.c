/* Gives a kernel an operand that is one byte short, to be caught under test/sanitized.mk. */
#include <stdlib.h>

#include "lwe/kernel/kernel.h"

int
main(void)
{
	static const tile panel[64 / TILE_ROWS];
	uint32_t sums[TILE_COLUMNS] = {0};
	int8_t *left = calloc(63, 1);

	kernel_in_use()->multiply(&(product){.sums = sums, .left = left, .rows = 1, .depth = 64},
							  panel);
	free(left);
	return 0;
}
