/* The noise budget, in exact arithmetic: variances are scaled by 12.2^28, and stay below 2^59. */
#include "module.h"

#define SCALE (UINT64_C(12) << 2 * C1_BITS)
#define Q2 ((uint64_t) MODULUS * MODULUS)
/* W, the variance of a wide sample, is 10795 / 2.  A small one has variance 1. */
#define TWICE_W UINT64_C(10795)
#define W (TWICE_W * SCALE / 2)

static uint64_t
round_up(uint64_t scaled)
{
	return (scaled + SCALE - 1) / SCALE;
}

/* The rounding of c1, times S; the rounding of c2; and Zero's r.E - e1.S + e2. */
static uint64_t
scaled_fresh(uint64_t n)
{
	return n * Q2 + (Q2 << 2 * (C1_BITS - C2_BITS)) + (2 * n + 1) * W;
}

uint64_t
module_fresh_noise(ue_suite suite)
{
	return round_up(scaled_fresh(suite_dimension(suite)));
}

/* Each digit scales one error of the token, and the mean square of -2..1 is 3/2. */
uint64_t
module_update_noise(ue_token_type type, suite_pair suites)
{
	(void) type;
	return round_up(scaled_fresh(suite_dimension(suites.to)) +
					DIGITS * suite_dimension(suites.from) * W / 2 * 3);
}
