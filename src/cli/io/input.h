/* Reading a whole file. */
#ifndef UE_CLI_IO_INPUT_H
#define UE_CLI_IO_INPUT_H

#include "memory.h"

/* Returns false, having read little more than the limit, if there is more than that. */
bool read_at_most(text *content, int fd, const char *name, size_t limit);
/* A NULL path is standard input. */
text read_file(const char *path, const char *what, size_t limit);
/* Its binary form, in the buffer. */
handles *read_object(const char *path, ue_kind kind);

/* From its text form, or from the \x and hex digits that PostgreSQL prints for a bytea. */
ue_result parse_ciphertext(ue_buffer *ciphertext, ue_bytes form);

#endif
