/* The scheme's parameters and its noise budget.  docs/internals/scheme.md gives the reasons. */
#ifndef UE_PARAMS_H
#define UE_PARAMS_H

#include "base.h"

#define COEFFICIENT_BYTES ((size_t) 3) /* q = 2^24 */
#define DROPPED_BITS 8                 /* a ciphertext keeps the top 16 bits */
#define MESSAGE_BITS 2
#define COLUMNS_PER_BYTE ((size_t) 8 / MESSAGE_BITS)
#define BLOCK_COLUMNS ((size_t) 512)
#define BLOCK_PAYLOAD (BLOCK_COLUMNS / COLUMNS_PER_BYTE)
#define MAX_DIMENSION ((size_t) 2048)

#define COMPACT_DIGITS ((size_t) 2) /* balanced bytes of c1 */
#define PUBLIC_DIGITS ((size_t) 16) /* signed bits of c1 */

#define SEED_BYTES ((size_t) 32)
#define DIGEST_BYTES ((size_t) 32)

/* Past this variance a block could fail with probability over 2^-64. */
#define VARIANCE_LIMIT UINT64_C(41000000000)

/* How many rows go through the kernel at once: enough to be bound by arithmetic, not by cache. */
#define BATCH_ROWS ((size_t) 64)

ue_result suite_check(ue_suite suite);
size_t suite_dimension(ue_suite suite);
bool suite_uses_shake(ue_suite suite);

static inline size_t
token_digits(ue_token_type type)
{
	return type == UE_TOKEN_COMPACT ? COMPACT_DIGITS : PUBLIC_DIGITS;
}

uint64_t noise_fresh(ue_suite suite);
uint64_t noise_of_update(ue_token_type type, ue_suite from, ue_suite to);
uint32_t noise_updates_left(uint64_t variance, ue_suite suite);

#endif
