#include "family.h"

static const struct
{
	const char *name;
	const family *family;
	size_t dimension;
	bool shake;
} suites[] = {
	[UE_SUITE_128_AES] = {"ue128-aes", &lwe_family, 1216, false},
	[UE_SUITE_128_SHAKE] = {"ue128-shake", &lwe_family, 1216, true},
	[UE_SUITE_192_AES] = {"ue192-aes", &lwe_family, 1664, false},
	[UE_SUITE_192_SHAKE] = {"ue192-shake", &lwe_family, 1664, true},
	[UE_SUITE_256_AES] = {"ue256-aes", &lwe_family, 2048, false},
	[UE_SUITE_256_SHAKE] = {"ue256-shake", &lwe_family, 2048, true},
};

const char *
ue_version(void)
{
	return UE_VERSION;
}

const char *
ue_suite_name(ue_suite suite)
{
	return (size_t) suite < COUNT_OF(suites) ? suites[suite].name : NULL;
}

ue_result
suite_check(ue_suite suite)
{
	if (ue_suite_name(suite) == NULL)
		return FAIL(UE_ERR_ARGUMENT, "unknown suite: the suites are ue128-aes, ue192-aes, "
									 "ue256-aes, ue128-shake, ue192-shake and ue256-shake");
	return UE_OK;
}

ue_result
ue_suite_by_name(ue_suite *suite, const char *name)
{
	*suite = UE_SUITE_DEFAULT;
	for (size_t i = UE_SUITE_128_AES; i < COUNT_OF(suites); i++)
		if (strcmp(name, suites[i].name) == 0)
			*suite = (ue_suite) i;
	return suite_check(*suite);
}

const family *
family_of(ue_suite suite)
{
	return suites[suite].family;
}

size_t
suite_dimension(ue_suite suite)
{
	return suites[suite].dimension;
}

bool
suite_uses_shake(ue_suite suite)
{
	return suites[suite].shake;
}

static uint64_t
compact_noise(ue_suite from, ue_suite to)
{
	return family_of(to)->update_noise(UE_TOKEN_COMPACT, (suite_pair){from, to});
}

uint32_t
updates_left(uint64_t variance, ue_suite suite)
{
	return (uint32_t) ((family_of(suite)->variance_limit - variance) / compact_noise(suite, suite));
}

uint32_t
ue_update_cost(ue_suite from, ue_suite to)
{
	if (ue_suite_name(from) == NULL || ue_suite_name(to) == NULL)
		return UINT32_MAX;

	uint64_t unit = compact_noise(from, from);

	return (uint32_t) ((compact_noise(from, to) + unit - 1) / unit);
}
