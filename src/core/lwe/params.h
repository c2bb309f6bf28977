/* The parameters of the paper's suites.  docs/internals/scheme.md gives the reasons. */
#ifndef UE_LWE_PARAMS_H
#define UE_LWE_PARAMS_H

#include "family.h"

#define DROPPED_BITS 8 /* q is 2^24, and a ciphertext keeps the top 16 bits */
#define BLOCK_COLUMNS ((size_t) 512)
#define BLOCK_PAYLOAD (BLOCK_COLUMNS / SYMBOLS_PER_BYTE)
#define MAX_DIMENSION ((size_t) 2048)

#define COMPACT_DIGITS ((size_t) 2) /* balanced bytes of c1 */
#define PUBLIC_DIGITS ((size_t) 16) /* signed bits of c1 */

#define VARIANCE_LIMIT UINT64_C(41000000000)

/* How many rows go through the kernel at once: enough to be bound by arithmetic, not by cache. */
#define BATCH_ROWS ((size_t) 64)

_Static_assert(2 * (2 * MAX_DIMENSION + BLOCK_COLUMNS) <= MAX_STREAM_BYTES,
			   "Zero takes two bytes for each sample of r, e1 and e2");

static inline size_t
token_digits(ue_token_type type)
{
	return type == UE_TOKEN_COMPACT ? COMPACT_DIGITS : PUBLIC_DIGITS;
}

#endif
