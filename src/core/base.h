/* What every file of the core needs: errors, memory, byte order and the marking of secrets. */
#ifndef UE_BASE_H
#define UE_BASE_H

#include <string.h>

#include "ue.h"

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "ue supports little-endian machines only"
#endif

#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))

/* Only for functions that hold nothing to release or wipe. */
#define TRY(call)                                                                                  \
	do                                                                                             \
	{                                                                                              \
		ue_result tried = (call);                                                                  \
		if (tried != UE_OK)                                                                        \
			return tried;                                                                          \
	} while (0)

/*
 * The constant-time test marks secrets as undefined, so that Valgrind reports each branch and
 * index that depends on one.  Every DECLASSIFY says why its bytes may be known.
 */
#ifdef UE_VALGRIND
#include <valgrind/memcheck.h>
#define CLASSIFY(pointer, size) VALGRIND_MAKE_MEM_UNDEFINED(pointer, size)
#define DECLASSIFY(pointer, size) VALGRIND_MAKE_MEM_DEFINED(pointer, size)
#define BEGIN_PUBLIC_VERDICT() VALGRIND_DISABLE_ERROR_REPORTING
#define END_PUBLIC_VERDICT() VALGRIND_ENABLE_ERROR_REPORTING
#else
#define CLASSIFY(pointer, size) ((void) 0)
#define DECLASSIFY(pointer, size) ((void) 0)
#define BEGIN_PUBLIC_VERDICT() ((void) 0)
#define END_PUBLIC_VERDICT() ((void) 0)
#endif

void set_error_message(const char *format, ...) __attribute__((format(printf, 1, 2)));
#define FAIL(result, ...) (set_error_message(__VA_ARGS__), (result))
#define OUT_OF_MEMORY() FAIL(UE_ERR_MEMORY, "out of memory")

ue_result poll_cancel(void);

/* Aligned to a cache line, and not cleared.  release() wipes. */
void *allocate(size_t size) __attribute__((malloc));
void *allocate_zeroed(size_t size) __attribute__((malloc));
void release(void *memory);

ue_result buffer_allocate(ue_buffer *buffer, size_t size);
/* Passes result on, and frees the buffer unless it is UE_OK. */
ue_result buffer_keep_if_ok(ue_buffer *buffer, ue_result result);

/* Takes the same time wherever they differ; only the verdict becomes known. */
bool secrets_equal(const void *a, const void *b, size_t size);

static inline size_t
min_size(size_t a, size_t b)
{
	return a < b ? a : b;
}

static inline size_t
max_size(size_t a, size_t b)
{
	return a > b ? a : b;
}

static inline uint16_t
load16(const uint8_t *bytes)
{
	uint16_t value;

	memcpy(&value, bytes, sizeof value);
	return value;
}

/* Not for secrets, since it indexes a table.  It writes no terminator. */
static inline void
write_hex(char *out, const uint8_t *bytes, size_t size)
{
	for (size_t i = 0; i < 2 * size; i++)
		out[i] = "0123456789abcdef"[bytes[i / 2] >> (i % 2 == 0 ? 4 : 0) & 15];
}

static inline void
store16(uint8_t *bytes, uint16_t value)
{
	memcpy(bytes, &value, sizeof value);
}

static inline uint32_t
load24(const uint8_t *bytes)
{
	return load16(bytes) | (uint32_t) bytes[2] << 16;
}

static inline void
store24(uint8_t *bytes, uint32_t value)
{
	memcpy(bytes, &value, 3);
}

#endif
