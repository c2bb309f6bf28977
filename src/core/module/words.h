/* Coefficients modulo q, as the words of a few bits that a ciphertext keeps of them. */
#ifndef UE_MODULE_WORDS_H
#define UE_MODULE_WORDS_H

#include "params.h"

/*
 * The nearest integer to x.2^bits / q, modulo 2^bits, for |x| < 2^26 and up to 14 bits.
 *
 * x is secret, and a division's time would show it.  The product below is the fractional part of
 * x / q in 64 bits, and off by less than |x|.  No such fraction comes closer than 2^(63 - bits) /
 * q, which is over 2^26, to where the rounding changes.
 */
INLINED uint32_t
compress(int32_t x, unsigned bits)
{
	uint64_t fraction = (uint64_t) (int64_t) x * (UINT64_MAX / MODULUS);

	return (uint32_t) ((fraction + (UINT64_C(1) << (63 - bits))) >> (64 - bits));
}

/* The nearest integer to word.q / 2^bits. */
INLINED int32_t
expand(uint32_t word, unsigned bits)
{
	return (int32_t) (((uint64_t) word * MODULUS + (1U << (bits - 1))) >> bits);
}

#define PACKED_SIZE(count, bits) ((count) * (bits) / 8)

/* Each count is a multiple of four. */
void compress_c1(uint8_t *stored, const int32_t *c1, size_t count);
void compress_c2(uint8_t *stored, const int32_t *c2, size_t count);
void expand_c1(int32_t *c1, const uint8_t *stored, size_t count);
/* c2 += the stored c2 */
void add_stored_c2(int32_t *c2, const uint8_t *stored, size_t count);
/* Digit j of word i goes to digits[j * count + i].  Each is in -2..1. */
void digits_of_c1(int8_t *digits, const uint8_t *stored, size_t count);

#endif
