/* Hash tables whose entries begin with their key. */
#ifndef UEPG_HASH_H
#define UEPG_HASH_H

#include "compat.h"

#include "utils/hsearch.h"

/* In the current memory context.  Keys are compared as bytes, so they must not have padding. */
static inline HTAB *
hash_create_here(const char *name, size_t key_size, size_t entry_size)
{
	HASHCTL layout = {.keysize = key_size, .entrysize = entry_size, .hcxt = CurrentMemoryContext};

	return hash_create(name, 16, &layout, HASH_ELEM | HASH_BLOBS | HASH_CONTEXT);
}

#endif
