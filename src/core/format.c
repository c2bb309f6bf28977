#include "format.h"

size_t
public_key_size(ue_suite suite)
{
	return sizeof(stored_public_key) + suite_dimension(suite) * BLOCK_COLUMNS * COEFFICIENT_BYTES;
}

size_t
token_size(ue_token_type type, ue_suite from, ue_suite to)
{
	bool compact = type == UE_TOKEN_COMPACT;
	size_t rows = token_digits(type) * suite_dimension(from);
	size_t columns = (compact ? 0 : suite_dimension(to)) + BLOCK_COLUMNS;

	return sizeof(stored_token) + public_key_size(to) + (compact ? SEED_BYTES : 0) +
		   rows * columns * COEFFICIENT_BYTES;
}

size_t
ciphertext_size(const ue_info *value)
{
	size_t words = block_count(value) * suite_dimension(value->key.suite) +
				   payload_size(value) * COLUMNS_PER_BYTE;

	return sizeof(stored_ciphertext) + words * sizeof(uint16_t) + tail_size(value);
}

bool
token_moves_tags(const stored_token *header)
{
	return header->prefix.version == SEARCH_VERSION && header->type == TYPE_MOVES_TAGS;
}

const stored_steps *
token_steps(const stored_token *token, const ue_info *info)
{
	const uint8_t *end = (const uint8_t *) token + info->size;

	return token_moves_tags(token) ? (const stored_steps *) end - 1 : NULL;
}

/* CRC-16/XMODEM. */
uint16_t
crc16(const uint8_t *bytes, size_t size)
{
	uint16_t crc = 0;

	for (size_t i = 0; i < size; i++)
	{
		unsigned x = (crc >> 8) ^ bytes[i];

		x ^= x >> 4;
		crc = (uint16_t) ((unsigned) crc << 8 ^ x << 12 ^ x << 5 ^ x);
	}
	return crc;
}
