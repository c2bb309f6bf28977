#include "family.h"

static const struct
{
	const char *name;
	const family *family;
	size_t dimension;
	bool shake;
	unsigned strength; /* docs/security.md says how it was estimated */
} suites[] = {
	[UE_SUITE_128_AES] = {"ue128-aes", &lwe_family, 1216, false, 169},
	[UE_SUITE_128_SHAKE] = {"ue128-shake", &lwe_family, 1216, true, 169},
	[UE_SUITE_192_AES] = {"ue192-aes", &lwe_family, 1664, false, 236},
	[UE_SUITE_192_SHAKE] = {"ue192-shake", &lwe_family, 1664, true, 236},
	[UE_SUITE_256_AES] = {"ue256-aes", &lwe_family, 2048, false, 295},
	[UE_SUITE_256_SHAKE] = {"ue256-shake", &lwe_family, 2048, true, 295},
	[UE_SUITE_128_MODULE] = {"ue128-module", &module_family, 768, false, 142},
	[UE_SUITE_192_MODULE] = {"ue192-module", &module_family, 1280, false, 238},
};

const char *
ue_version(void)
{
	return UE_VERSION;
}

const char *
ue_suite_name(ue_suite suite)
{
	return (size_t) without_mac(suite) < COUNT_OF(suites) ? suites[without_mac(suite)].name : NULL;
}

ue_result
suite_check(ue_suite suite)
{
	if (ue_suite_name(suite) == NULL)
		return FAIL(UE_ERR_ARGUMENT, "unknown suite: the suites are ue128-aes, ue192-aes, "
									 "ue256-aes, ue128-shake, ue192-shake, ue256-shake, "
									 "ue128-module and ue192-module");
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

unsigned
ue_suite_strength(ue_suite suite)
{
	return ue_suite_name(suite) != NULL ? suites[without_mac(suite)].strength : 0;
}

size_t
ue_suite_batch(ue_suite suite)
{
	return ue_suite_name(suite) != NULL ? family_of(suite)->best_batch : 0;
}

size_t
ue_suite_memory(ue_suite suite, ue_kind kind)
{
	if (kind == UE_KIND_WRITER_KEY)
		kind = UE_KIND_PUBLIC_KEY;
	return ue_suite_name(suite) != NULL && (size_t) kind <= UE_KIND_CIPHERTEXT
			   ? family_of(suite)->handle_memory[kind]
			   : 0;
}

const family *
family_of(ue_suite suite)
{
	return suites[without_mac(suite)].family;
}

size_t
suite_dimension(ue_suite suite)
{
	return suites[without_mac(suite)].dimension;
}

bool
suite_uses_shake(ue_suite suite)
{
	return suites[without_mac(suite)].shake;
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

bool
ue_is_rotated(const ue_info *ciphertext)
{
	ue_suite suite = ciphertext->key.suite;

	return ciphertext->kind == UE_KIND_CIPHERTEXT &&
		   ciphertext->variance != family_of(suite)->fresh_noise(suite);
}

uint32_t
ue_update_cost(ue_suite from, ue_suite to)
{
	if (ue_suite_name(from) == NULL || ue_suite_name(to) == NULL ||
		family_of(from) != family_of(to) || ue_authenticates(from) != ue_authenticates(to))
		return UINT32_MAX;

	uint64_t unit = compact_noise(from, from);

	return (uint32_t) ((compact_noise(from, to) + unit - 1) / unit);
}
