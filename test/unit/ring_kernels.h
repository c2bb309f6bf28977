/* The module suites' part of kernels.c. */
#ifndef UE_TEST_RING_KERNELS_H
#define UE_TEST_RING_KERNELS_H

#include "module/kernel/kernel.h"

/* Against the schoolbook product, also with what the portable kernel has transformed. */
bool multiplies_polynomials(const ring_kernel *k);
/* At the bounds that the kernels promise each other, which no real transform comes near. */
bool multiplies_extreme_transforms(const ring_kernel *k);

#endif
