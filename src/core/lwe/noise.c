/*
 * The noise budget, in exact arithmetic: variances are scaled by 2^30, which makes integers of
 * sigma^4 and of everything else.  The largest, a public update at n = 2048, is below 2^59.
 */
#include "lwe.h"

#define SCALE_BITS 30
/* The variance of chi is 66927 / 2^15. */
#define CHI_NUMERATOR UINT64_C(66927)
#define SIGMA2 (CHI_NUMERATOR << 15)
#define SIGMA4 (CHI_NUMERATOR * CHI_NUMERATOR)
/* u, the mean square of a balanced byte, is (2^16 + 2) / 12 = 10923 / 2. */
#define TWICE_U UINT64_C(10923)
#define U (TWICE_U << (SCALE_BITS - 1))
#define SIGMA2_U (SIGMA2 / 2 * TWICE_U)

static uint64_t
round_up(uint64_t scaled)
{
	return (scaled + (UINT64_C(1) << SCALE_BITS) - 1) >> SCALE_BITS;
}

/* r.E - e1.S + e2 */
static uint64_t
scaled_zero(uint64_t n)
{
	return 2 * n * SIGMA4 + SIGMA2;
}

/* Zero, and the rounding of c1 and c2. */
static uint64_t
scaled_fresh(uint64_t n)
{
	return n * SIGMA2_U + U + scaled_zero(n);
}

uint64_t
lwe_fresh_noise(ue_suite suite)
{
	return round_up(scaled_fresh(suite_dimension(suite)));
}

uint64_t
lwe_update_noise(ue_token_type type, suite_pair suites)
{
	uint64_t n_old = suite_dimension(suites.from);
	uint64_t n_new = suite_dimension(suites.to);
	/* Each digit scales one row's error.  Half of a public token's digits are zero. */
	uint64_t switching = type == UE_TOKEN_COMPACT ? COMPACT_DIGITS * n_old * SIGMA2_U
												  : PUBLIC_DIGITS / 2 * n_old * scaled_zero(n_new);

	return round_up(scaled_fresh(n_new) + switching);
}
