#include "block.h"

#define STORED_SYMBOL_SHIFT (16 - MESSAGE_BITS)

void
block_add_message(uint32_t *restrict c2, const uint8_t *restrict payload, size_t columns)
{
	for (size_t i = 0; i < columns / SYMBOLS_PER_BYTE; i++)
		for (size_t part = 0; part < SYMBOLS_PER_BYTE; part++)
			c2[i * SYMBOLS_PER_BYTE + part] += (payload[i] >> (part * MESSAGE_BITS) & SYMBOL_MASK)
											   << (STORED_SYMBOL_SHIFT + DROPPED_BITS);
}

void
block_add_stored(uint32_t *restrict c2, const uint8_t *restrict stored_c2, size_t columns)
{
	for (size_t j = 0; j < columns; j++)
		c2[j] += (uint32_t) load16(stored_c2 + 2 * j) << DROPPED_BITS;
}

void
block_round(uint8_t *restrict stored, wide_block *restrict block, size_t words)
{
	for (size_t i = 0; i < words; i++)
		store16(stored + 2 * i,
				(uint16_t) ((block->at[i] + (1U << (DROPPED_BITS - 1))) >> DROPPED_BITS));
	ue_wipe(block->at, words * sizeof block->at[0]);
	/* This is the ciphertext. */
	DECLASSIFY(stored, 2 * words);
}

/* c1 = low + 256.high modulo 2^16, with both in -128..127. */
static void
balanced_bytes(int8_t *restrict digits, const uint8_t *restrict stored, size_t n)
{
	for (size_t i = 0; i < n; i++)
	{
		uint16_t word = load16(stored + 2 * i);

		digits[i] = (int8_t) word;
		digits[n + i] = (int8_t) ((word + 128) >> 8);
	}
}

/* Unsigned bits would have a mean of 1/2, and add the same error at every use of a token. */
static void
signed_bits(int8_t *restrict digits, const uint8_t *restrict stored, size_t n)
{
	for (size_t bit = 0; bit < PUBLIC_DIGITS; bit++)
	{
		for (size_t i = 0; i < n; i++)
		{
			int word = (int16_t) load16(stored + 2 * i);
			int sign = word < 0 ? -1 : 1;

			digits[bit * n + i] = (int8_t) ((word * sign >> bit & 1) * sign);
		}
	}
}

void
block_digits(int8_t *digits, const uint8_t *stored, size_t n, ue_token_type type)
{
	if (type == UE_TOKEN_COMPACT)
		balanced_bytes(digits, stored, n);
	else
		signed_bits(digits, stored, n);
}

void
block_phase(uint16_t *phase, const uint8_t *stored, const secret_matrix *s, size_t columns)
{
	/* The caller's bytes may lie at any address. */
	_Alignas(64) uint16_t c1[MAX_DIMENSION];
	const uint8_t *c2 = stored + s->n * sizeof c1[0];

	memcpy(c1, stored, s->n * sizeof c1[0]);
	kernel_in_use()->project(phase, c1, s->entries, s->n, columns);
	for (size_t j = 0; j < columns; j++)
		phase[j] = (uint16_t) (load16(c2 + 2 * j) - phase[j]);
}

void
block_decrypt(uint8_t *payload, const uint8_t *stored, const secret_matrix *s, size_t columns)
{
	uint16_t phase[BLOCK_COLUMNS];

	block_phase(phase, stored, s, columns);
	for (size_t i = 0; i < columns / SYMBOLS_PER_BYTE; i++)
	{
		unsigned byte = 0;

		for (size_t part = 0; part < SYMBOLS_PER_BYTE; part++)
		{
			unsigned rounded =
				phase[i * SYMBOLS_PER_BYTE + part] + (1U << (STORED_SYMBOL_SHIFT - 1));

			byte |= (rounded >> STORED_SYMBOL_SHIFT & SYMBOL_MASK) << (part * MESSAGE_BITS);
		}
		payload[i] = (uint8_t) byte;
	}
	ue_wipe(phase, sizeof phase);
}
