#include "words.h"

/* Four words are five or seven whole bytes, which go as two pieces of four that overlap. */
#define GROUP ((size_t) 4)

INLINED uint64_t
load_group(const uint8_t *stored, size_t first_word, unsigned bits)
{
	size_t beyond = PACKED_SIZE(GROUP, bits) - sizeof(uint32_t);
	uint32_t first, last;

	stored += PACKED_SIZE(first_word, bits);
	memcpy(&first, stored, sizeof first);
	memcpy(&last, stored + beyond, sizeof last);
	return first | (uint64_t) last << 8 * beyond;
}

INLINED uint32_t
word_in(uint64_t group, size_t index, unsigned bits)
{
	return (uint32_t) (group >> index * bits) & ((1U << bits) - 1);
}

INLINED void
compress_and_pack(uint8_t *restrict stored, const int32_t *restrict x, size_t count, unsigned bits)
{
	size_t beyond = PACKED_SIZE(GROUP, bits) - sizeof(uint32_t);

	for (size_t i = 0; i < count; i += GROUP, stored += PACKED_SIZE(GROUP, bits))
	{
		uint64_t group = 0;

		UNROLLED
		for (size_t j = 0; j < GROUP; j++)
			group |= (uint64_t) compress(x[i + j], bits) << j * bits;
		memcpy(stored, &(uint32_t){(uint32_t) group}, sizeof(uint32_t));
		memcpy(stored + beyond, &(uint32_t){(uint32_t) (group >> 8 * beyond)}, sizeof(uint32_t));
	}
}

void
compress_c1(uint8_t *stored, const int32_t *c1, size_t count)
{
	compress_and_pack(stored, c1, count, C1_BITS);
}

void
compress_c2(uint8_t *stored, const int32_t *c2, size_t count)
{
	compress_and_pack(stored, c2, count, C2_BITS);
}

void
expand_c1(int32_t *restrict c1, const uint8_t *restrict stored, size_t count)
{
	for (size_t i = 0; i < count; i += GROUP)
	{
		uint64_t group = load_group(stored, i, C1_BITS);

		UNROLLED
		for (size_t j = 0; j < GROUP; j++)
			c1[i + j] = expand(word_in(group, j, C1_BITS), C1_BITS);
	}
}

void
add_stored_c2(int32_t *restrict c2, const uint8_t *restrict stored, size_t count)
{
	for (size_t i = 0; i < count; i += GROUP)
	{
		uint64_t group = load_group(stored, i, C2_BITS);

		UNROLLED
		for (size_t j = 0; j < GROUP; j++)
			c2[i + j] += expand(word_in(group, j, C2_BITS), C2_BITS);
	}
}

/* The four words of a group, each in 16 bits. */
static uint64_t
spread(uint64_t group)
{
	uint64_t pairs = (group & 0xfffffff) | group >> 2 * C1_BITS << 32;

	return (pairs & UINT64_C(0x00003fff00003fff)) | (pairs << 2 & UINT64_C(0x3fff00003fff0000));
}

/* With 2 added to each digit, the digits are the word's pairs of bits.  This vectorizes. */
void
digits_of_c1(int8_t *restrict digits, const uint8_t *restrict stored, size_t count)
{
	uint16_t raised[MAX_RANK * DEGREE];
	uint8_t bytes[2][MAX_RANK * DEGREE];

	for (size_t i = 0; i < count; i += GROUP)
	{
		uint64_t words = spread(load_group(stored, i, C1_BITS)) + UINT64_C(0x2aaa2aaa2aaa2aaa);

		memcpy(raised + i, &words, sizeof words);
	}
	for (size_t i = 0; i < count; i++)
	{
		bytes[0][i] = (uint8_t) raised[i];
		bytes[1][i] = (uint8_t) (raised[i] >> 8);
	}
	UNROLLED
	for (size_t j = 0; j < DIGITS; j++)
		for (size_t i = 0; i < count; i++)
			digits[j * count + i] = (int8_t) ((bytes[j / 4][i] >> j % 4 * DIGIT_BITS & 3) - 2);
}
