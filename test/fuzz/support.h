/* What the libFuzzer targets share. */
#ifndef UE_FUZZ_SUPPORT_H
#define UE_FUZZ_SUPPORT_H

#include <setjmp.h>
#include <stdlib.h>

#include "base.h"

int LLVMFuzzerInitialize(int *argc, char ***argv);
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

#define REQUIRE(condition) ((condition) ? (void) 0 : abort())

/* Any one allocation by libue above this aborts. */
extern size_t allocation_limit;
/* Where the command's parsers go, in place of exiting. */
extern jmp_buf after_leaving;

typedef struct fixture
{
	ue_keyset *keys;
	ue_buffer public_key;
	ue_buffer token;
} fixture;

/* In an input's first byte. */
#define IN_MODULE_SUITE 128
#define WITH_MAC 64
#define N_FIXTURES 4

static inline size_t
fixture_index(uint8_t choices)
{
	return choices / WITH_MAC;
}

/* Epochs 0 and 1, the key that encrypts under the first, and the token between them. */
const fixture *fixture_get(uint8_t choices);

/* Reads the input as triples of a 16-bit place and a byte to put there, the place modulo span. */
void apply_edits(uint8_t *target, size_t span, const uint8_t *edits, size_t size);

#endif
