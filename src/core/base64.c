#include <openssl/evp.h>

#include "base64.h"

/* Bytes to a call, so that long input can be cancelled. */
#define SLICE_BYTES ((size_t) 3 << 20)

/* The alphabet, as runs of consecutive characters. */
static const struct
{
	uint8_t character;
	uint8_t value;
	uint8_t length;
} runs[] = {{'A', 0, 26}, {'a', 26, 26}, {'0', 52, 10}, {'+', 62, 1}, {'/', 63, 1}};

ue_result
base64_encode(uint8_t *digits, ue_bytes data)
{
	for (size_t done = 0; done < data.size; done += SLICE_BYTES)
	{
		TRY(poll_cancel());
		digits += EVP_EncodeBlock(digits, (const uint8_t *) data.data + done,
								  (int) min_size(SLICE_BYTES, data.size - done));
	}
	return UE_OK;
}

static bool
ends_well(uint8_t digit)
{
	return digit >= '+' && digit <= 'z' && digit != '-';
}

bool
base64_decode(uint8_t *out, size_t *size, ue_bytes digits)
{
	const uint8_t *text = digits.data;
	size_t length = digits.size;
	uint8_t last[5];

	/* OpenSSL would skip blanks and '-' at the ends, and read '=' anywhere as zero. */
	if (length == 0 || length % 4 != 0 || !ends_well(text[0]) || !ends_well(text[length - 1]) ||
		memchr(text, '=', length - 2) != NULL || EVP_DecodeBlock(out, text, (int) length) < 0)
		return false;

	size_t padding = (size_t) (text[length - 1] == '=') + (text[length - 2] == '=');

	/* The last group has spare bits, which must be zero. */
	*size = length / 4 * 3 - padding;
	(void) EVP_EncodeBlock(last, out + length / 4 * 3 - 3, (int) (3 - padding));
	return memcmp(last, text + length - 4, 4) == 0;
}

/* All ones if start <= x < start + length, else zero. */
static uint32_t
within(uint32_t x, uint32_t start, uint32_t length)
{
	uint32_t mask = -(((start - 1 - x) & (x - start - length)) >> 31);

	/* Hides that this is a mask, so that the compiler cannot make a branch of it. */
	__asm__("" : "+r"(mask));
	return mask;
}

/* The digits that spell a group of 1 to 3 bytes.  Padding makes up the four. */
static size_t
digits_for(size_t bytes)
{
	return bytes + 1;
}

void
base64_encode_secret(uint8_t *digits, const uint8_t *secret, size_t size)
{
	for (size_t i = 0; i < size; i += 3)
	{
		size_t bytes = min_size(3, size - i);
		uint32_t group = 0;

		for (size_t b = 0; b < bytes; b++)
			group |= (uint32_t) secret[i + b] << (16 - 8 * b);
		for (size_t d = 0; d < 4; d++)
		{
			uint32_t value = group >> (18 - 6 * d) & 63;
			uint32_t character = 0;

			for (size_t r = 0; r < COUNT_OF(runs); r++)
				character |= within(value, runs[r].value, runs[r].length) &
							 (value - runs[r].value + runs[r].character);
			*digits++ = d < digits_for(bytes) ? (uint8_t) character : '=';
		}
	}
}

bool
base64_decode_secret(uint8_t *secret, const uint8_t *digits, size_t size)
{
	uint32_t all_valid = 1;

	for (size_t i = 0; i < size; i += 3, digits += 4)
	{
		size_t bytes = min_size(3, size - i);
		uint32_t group = 0;

		for (size_t d = 0; d < digits_for(bytes); d++)
		{
			uint32_t valid = 0;

			for (size_t r = 0; r < COUNT_OF(runs); r++)
			{
				uint32_t mask = within(digits[d], runs[r].character, runs[r].length);
				uint32_t value = (uint32_t) (digits[d] - runs[r].character + runs[r].value) & 63;

				group |= (mask & value) << (18 - 6 * d);
				valid |= mask;
			}
			all_valid &= valid;
		}
		for (size_t d = digits_for(bytes); d < 4; d++)
			all_valid &= within(digits[d], '=', 1);
		/* A short group has spare bits, which must be zero. */
		all_valid &= within(group & 0xFFFFFFU >> 8 * bytes, 0, 1);
		for (size_t b = 0; b < bytes; b++)
			secret[i + b] = (uint8_t) (group >> (16 - 8 * b));
	}
	/* It is true for all that is well-formed. */
	DECLASSIFY(&all_valid, sizeof all_valid);
	return all_valid != 0;
}
