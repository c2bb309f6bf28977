/* Aligned memory that is wiped on release, from OpenSSL's replaceable allocator. */
#include <openssl/crypto.h>
#include <sys/mman.h>

#include "base.h"

#define CACHE_LINE ((size_t) 64)
#define HUGE_PAGE ((size_t) 2 << 20)

/* Lies just before the memory that allocate() returns. */
typedef struct allocation
{
	void *start;
	size_t size;
} allocation;

void *
allocate(size_t size)
{
	/* A matrix is streamed for every value, and small pages would overflow the TLB. */
	size_t alignment = size >= 2 * HUGE_PAGE ? HUGE_PAGE : CACHE_LINE;
	size_t overhead = sizeof(allocation) + alignment;
	uint8_t *start = size > SIZE_MAX - overhead ? NULL : OPENSSL_malloc(size + overhead);

	if (start == NULL)
		return NULL;

	uint8_t *memory = start + overhead - (uintptr_t) (start + overhead) % alignment;

	((allocation *) memory)[-1] = (allocation){start, size};
#ifdef MADV_HUGEPAGE
	if (alignment == HUGE_PAGE)
		(void) madvise(memory, size, MADV_HUGEPAGE);
#endif
	return memory;
}

void *
allocate_zeroed(size_t size)
{
	void *memory = allocate(size);

	return memory == NULL ? NULL : memset(memory, 0, size);
}

void
release(void *memory)
{
	if (memory == NULL)
		return;

	allocation whole = ((allocation *) memory)[-1];

	ue_wipe(memory, whole.size);
	OPENSSL_free(whole.start);
}

void
ue_wipe(void *secret, size_t size)
{
	if (size > 0)
		explicit_bzero(secret, size);
}

ue_result
buffer_allocate(ue_buffer *buffer, size_t size)
{
	*buffer = (ue_buffer){allocate(size + 1), 0};
	if (buffer->data == NULL)
		return OUT_OF_MEMORY();
	buffer->size = size;
	buffer->data[size] = 0;
	return UE_OK;
}

ue_result
buffer_keep_if_ok(ue_buffer *buffer, ue_result result)
{
	if (result != UE_OK)
		ue_buffer_free(buffer);
	return result;
}

void
ue_buffer_free(ue_buffer *buffer)
{
	if (buffer == NULL)
		return;
	release(buffer->data);
	*buffer = (ue_buffer){0};
}

bool
secrets_equal(const void *a, const void *b, size_t size)
{
	int difference = CRYPTO_memcmp(a, b, size);

	/* Every caller reports the verdict. */
	DECLASSIFY(&difference, sizeof difference);
	return difference == 0;
}
