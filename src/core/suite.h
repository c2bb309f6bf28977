/* A suite is a family of arithmetic at one size. */
#ifndef UE_SUITE_H
#define UE_SUITE_H

#include "base.h"

typedef struct family family;

/* The suites that a token leads between, or that a derivation is bound to. */
typedef struct suite_pair
{
	ue_suite from;
	ue_suite to;
} suite_pair;

#define NO_SUITE ((suite_pair){UE_SUITE_DEFAULT, UE_SUITE_DEFAULT})
#define ONE_SUITE(suite) ((suite_pair){UE_SUITE_DEFAULT, (suite)})

static inline suite_pair
token_suites(const ue_info *token)
{
	return (suite_pair){token->old_key.suite, token->key.suite};
}

static inline ue_suite
without_mac(ue_suite suite)
{
	return suite & ~UE_SUITE_AUTHENTICATED;
}

ue_result suite_check(ue_suite suite);

/* These take only suites that have passed the check. */
const family *family_of(ue_suite suite);
size_t suite_dimension(ue_suite suite);
bool suite_uses_shake(ue_suite suite);
uint32_t updates_left(uint64_t variance, ue_suite suite);

#endif
