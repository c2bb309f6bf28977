/* The parameters of the module suites.  docs/internals/scheme.md gives the reasons. */
#ifndef UE_MODULE_PARAMS_H
#define UE_MODULE_PARAMS_H

#include "family.h"
#include "kernel/kernel.h"

#define MAX_RANK ((size_t) 5)
/* The polynomials of a whole c2, and so the columns of S and B. */
#define MESSAGE_POLYNOMIALS ((size_t) 8)
#define MODULE_BLOCK_PAYLOAD (MESSAGE_POLYNOMIALS * DEGREE / SYMBOLS_PER_BYTE)
#define MAX_COLUMNS (MAX_RANK + MESSAGE_POLYNOMIALS)

#define C1_BITS 14
#define C2_BITS 10
#define DIGIT_BITS 2
#define DIGITS ((size_t) C1_BITS / DIGIT_BITS)

#define MODULE_VARIANCE_LIMIT UINT64_C(10000000000)

_Static_assert((DIGITS + 1) * MAX_RANK <= MAX_TERMS, "an update has the digits of c1, and r");

static inline size_t
rank_of(ue_suite suite)
{
	return suite_dimension(suite) / DEGREE;
}

/* How many polynomials of c2 a block's payload reaches into. */
static inline size_t
message_polynomials(size_t payload_size)
{
	return (payload_size * SYMBOLS_PER_BYTE + DEGREE - 1) / DEGREE;
}

#endif
