#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/queue.h>

#include "memory.h"

typedef struct block
{
	LIST_ENTRY(block) link;
	size_t capacity;
	void (*release)(void *memory);
	max_align_t memory[];
} block;

static LIST_HEAD(, block) blocks;

static block *
block_of(void *memory)
{
	return (block *) ((char *) memory - offsetof(block, memory));
}

void *
memory_with_release(size_t size, void (*release)(void *))
{
	block *added = size > SIZE_MAX / 2 ? NULL : calloc(1, sizeof *added + size);

	if (added == NULL)
		die("out of memory");
	added->capacity = size;
	added->release = release;
	LIST_INSERT_HEAD(&blocks, added, link);
	return added->memory;
}

void *
memory_new(size_t size)
{
	return memory_with_release(size, NULL);
}

void *
memory_resize(void *memory, size_t size)
{
	size_t capacity = memory == NULL ? 0 : block_of(memory)->capacity;

	if (memory != NULL && size <= capacity)
		return memory;

	void *larger = memory_new(size > capacity + capacity / 2 ? size : capacity + capacity / 2);

	if (memory != NULL)
		memcpy(larger, memory, capacity);
	memory_free(memory);
	return larger;
}

void
memory_free(void *memory)
{
	if (memory == NULL)
		return;

	block *freed = block_of(memory);

	LIST_REMOVE(freed, link);
	if (freed->release != NULL)
		freed->release(memory);
	ue_wipe(memory, freed->capacity);
	free(freed);
}

void
memory_free_all(void)
{
	while (!LIST_EMPTY(&blocks))
		memory_free(
			LIST_FIRST(&blocks)->memory); /* NOLINT(clang-analyzer-unix.Malloc): it unlinks */
}

char *
format_text_from(const char *format, va_list arguments)
{
	va_list again;

	va_copy(again, arguments);

	size_t size = (size_t) vsnprintf(NULL, 0, format, arguments) + 1;
	char *formatted = memory_new(size);

	(void) vsnprintf(formatted, size, format, again);
	va_end(again);
	return formatted;
}

char *
format_text(const char *format, ...)
{
	va_list arguments;

	va_start(arguments, format);

	char *formatted = format_text_from(format, arguments);

	va_end(arguments);
	return formatted;
}

const char *
counted(int64_t count, const char *noun)
{
	return format_text("%lld %s%s", (long long) count, noun, count == 1 ? "" : "s");
}

const char *
failure_of(ue_result result)
{
	return result == UE_OK ? NULL : format_text("%s%s", ue_error_message(), hint_for(result));
}

static void
release_handles(void *memory)
{
	handles *h = memory;

	ue_updater_free(h->updater);
	ue_decryptor_free(h->decryptor);
	ue_encryptor_free(h->encryptor);
	ue_token_free(h->token);
	ue_public_key_free(h->public_key);
	ue_keyset_free(h->keys);
	ue_buffer_free(&h->buffer);
}

handles *
handles_new(void)
{
	return memory_with_release(sizeof(handles), release_handles);
}

void
handles_make_encryptor(handles *h)
{
	check(ue_public_key_load(&h->public_key, ue_view(h->buffer)), NULL);
	check(ue_encryptor_new(&h->encryptor, h->public_key), NULL);
}

void
text_append(text *t, const void *data, size_t size)
{
	t->data = memory_resize(t->data, t->size + size + 1);
	if (size > 0)
		memcpy(t->data + t->size, data, size);
	t->size += size;
	t->data[t->size] = 0;
}

ue_bytes
string_bytes(const char *string)
{
	return (ue_bytes){string, strlen(string)};
}

void
text_append_string(text *t, const char *string)
{
	text_append(t, string, strlen(string));
}

void
text_append_format(text *t, const char *format, ...)
{
	va_list arguments;

	va_start(arguments, format);

	char *formatted = format_text_from(format, arguments);

	va_end(arguments);
	text_append_string(t, formatted);
	memory_free(formatted);
}

void
text_clear(text *t)
{
	ue_wipe(t->data, t->size);
	t->size = 0;
}

void
text_free(text *t)
{
	memory_free(t->data);
	*t = (text){0};
}
