/* Passing bytes through a shell command. */
#ifndef UE_CLI_IO_FILTER_H
#define UE_CLI_IO_FILTER_H

#include "memory.h"

/* Returns NULL, or what went wrong, to follow "the command".  Its standard error is ours. */
const char *run_filter(text *output, const char *command, ue_bytes input, size_t limit);
/* The same with no input.  Its output is dropped, since that could be a key file. */
const char *run_command(const char *command);

#endif
