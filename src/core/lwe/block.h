/* The arithmetic on one block (c1, c2), which is stored as n + columns words of 16 bits. */
#ifndef UE_BLOCK_H
#define UE_BLOCK_H

#include "zero.h"

/* c2 += 2^22.m, with four symbols to a byte of payload, lowest bits first. */
void block_add_message(uint32_t *c2, const uint8_t *payload, size_t columns);
/* c2 += 256.(the stored c2) */
void block_add_stored(uint32_t *c2, const uint8_t *stored_c2, size_t columns);
/* Rounds to the top 16 bits and stores them.  The dropped bits are secret, and are wiped. */
void block_round(uint8_t *stored, wide_block *block, size_t words);

/* Digit j of c1[i] goes to digits[j * n + i]. */
void block_digits(int8_t *digits, const uint8_t *stored, size_t n, ue_token_type type);

/* c2 - c1.S modulo 2^16: the message in the top two bits, and the noise below. */
void block_phase(uint16_t *phase, const uint8_t *stored, const secret_matrix *s, size_t columns);
void block_decrypt(uint8_t *payload, const uint8_t *stored, const secret_matrix *s, size_t columns);

#endif
