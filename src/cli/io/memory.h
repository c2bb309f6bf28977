/*
 * Any error ends the program, so all memory is on one list, from which leave() wipes and frees it.
 * Allocations do not fail: they die.
 */
#ifndef UE_CLI_IO_MEMORY_H
#define UE_CLI_IO_MEMORY_H

#include <stdarg.h>

#include "message.h"

/* Cleared. */
void *memory_new(size_t size);
/* Like realloc(), but it leaves no copy behind, and growing in small steps is cheap. */
void *memory_resize(void *memory, size_t size);
void memory_free(void *memory);
char *format_text(const char *format, ...) PRINTF_LIKE(1);
char *format_text_from(const char *format, va_list arguments) __attribute__((format(printf, 1, 0)));
/* "1 value", "2 values". */
const char *counted(int64_t count, const char *noun);

/* libue's message with its hint, or NULL for UE_OK. */
const char *failure_of(ue_result result);

/* Memory whose content needs more than wiping, when it is freed. */
void *memory_with_release(size_t size, void (*release)(void *memory));
/* Newest first, so that a borrower goes before what it borrows. */
void memory_free_all(void);

/* Homes for libue's objects.  Each is empty at first. */
typedef struct handles
{
	ue_buffer buffer;
	ue_keyset *keys;
	ue_public_key *public_key;
	ue_token *token;
	ue_encryptor *encryptor;
	ue_decryptor *decryptor;
	ue_updater *updater;
} handles;

handles *handles_new(void);
/* From the binary public key in the buffer. */
void handles_make_encryptor(handles *h);

/* Growing bytes, with a zero byte after them once there are any. */
typedef struct text
{
	char *data;
	size_t size;
} text;

void text_append(text *t, const void *data, size_t size);
void text_append_string(text *t, const char *string);
void text_append_format(text *t, const char *format, ...) PRINTF_LIKE(2);
void text_clear(text *t);
void text_free(text *t);

ue_bytes string_bytes(const char *string);

static inline ue_bytes
text_bytes(text t)
{
	return (ue_bytes){t.data, t.size};
}

/* Adds a cleared element to an array that starts as NULL, and gives its address. */
#define ARRAY_ADD(array, count)                                                                    \
	((array) = memory_resize(array, ((count) + 1) * sizeof *(array)), &(array)[(count)++])

#endif
