#include "module.h"
#include "words.h"

static size_t
block_size(ue_suite suite, size_t payload_size)
{
	return PACKED_SIZE(suite_dimension(suite), C1_BITS) +
		   PACKED_SIZE(payload_size * SYMBOLS_PER_BYTE, C2_BITS);
}

static size_t
key_rows_size(ue_suite suite)
{
	return suite_dimension(suite) * MESSAGE_POLYNOMIALS * COEFFICIENT_BYTES;
}

static size_t
token_rows_size(ue_token_type type, suite_pair suites)
{
	(void) type;
	return DIGITS * key_rows_size(suites.from);
}

/* It has no public tokens: the noise of one would spend the whole budget. */
const family module_family = {
	.first_version = 3,
	.block_payload = MODULE_BLOCK_PAYLOAD,
	.block_size = block_size,
	.key_rows_size = key_rows_size,
	.token_rows_size = token_rows_size,
	.variance_limit = MODULE_VARIANCE_LIMIT,
	.fresh_noise = module_fresh_noise,
	.update_noise = module_update_noise,
	.best_batch = 1,
	.handle_memory = {[UE_KIND_SECRET_KEY] =
						  MAX_RANK * MESSAGE_POLYNOMIALS * DEGREE * sizeof(int32_t)},
	.write_key_rows = module_write_key_rows,
	.write_compact_rows = module_write_compact_rows,
	.expand_key = module_expand_key,
	.expand_token = module_expand_token,
	.free_expanded = release,
	.expand_secret = module_expand_secret,
	.encrypt = module_encrypt,
	.update = module_update,
	.free_workspace = release,
	.decrypt_block = module_decrypt_block,
};
