#include "zero.h"

static size_t
block_size(ue_suite suite, size_t payload_size)
{
	return (suite_dimension(suite) + payload_size * SYMBOLS_PER_BYTE) * sizeof(uint16_t);
}

static size_t
key_rows_size(ue_suite suite)
{
	return suite_dimension(suite) * BLOCK_COLUMNS * COEFFICIENT_BYTES;
}

static size_t
token_rows_size(ue_token_type type, suite_pair suites)
{
	size_t columns = (type == UE_TOKEN_COMPACT ? 0 : suite_dimension(suites.to)) + BLOCK_COLUMNS;

	return token_digits(type) * suite_dimension(suites.from) * columns * COEFFICIENT_BYTES;
}

const family lwe_family = {
	.first_version = 1,
	.block_payload = BLOCK_PAYLOAD,
	.block_size = block_size,
	.key_rows_size = key_rows_size,
	.token_rows_size = token_rows_size,
	.variance_limit = VARIANCE_LIMIT,
	.fresh_noise = lwe_fresh_noise,
	.update_noise = lwe_update_noise,
	.best_batch = BATCH_ROWS,
	/* S; a batch of masks; and those with a batch of sums and of digits. */
	.handle_memory = {[UE_KIND_SECRET_KEY] = MAX_DIMENSION * BLOCK_COLUMNS,
					  [UE_KIND_PUBLIC_KEY] = BATCH_ROWS * sizeof(wide_block),
					  [UE_KIND_TOKEN] = 3 * BATCH_ROWS * sizeof(wide_block)},
	.write_key_rows = lwe_write_key_rows,
	.write_compact_rows = lwe_write_compact_rows,
	.write_public_rows = lwe_write_public_rows,
	.expand_key = lwe_expand_key,
	.expand_token = lwe_expand_token,
	.free_expanded = lwe_free_expanded,
	.expand_secret = lwe_expand_secret,
	.encrypt = lwe_encrypt,
	.update = lwe_update,
	.free_workspace = lwe_free_workspace,
	.decrypt_block = lwe_decrypt_block,
};
