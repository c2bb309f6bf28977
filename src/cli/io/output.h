/*
 * Standard output.  It bypasses stdio, whose buffer could not be wiped.
 *
 * Data is held back until its writer flushes it, so that an early failure leaves none.  A flush of
 * no more than output_room() reaches a pipe whole or not at all, even under SIGKILL.  So a writer
 * that flushes only where its output is visibly unfinished can be stopped at any moment.
 */
#ifndef UE_CLI_IO_OUTPUT_H
#define UE_CLI_IO_OUTPUT_H

#include "memory.h"

/* A flush may go past the room by this much. */
#define OUTPUT_SLACK ((size_t) 8 << 10)
/* What has no place for a flush, such as a long run of NULLs, is held up to this. */
#define OUTPUT_MAX_OVERDUE (4 << 20)

void output_bytes(ue_bytes data);
void output_string(const char *string);
/* How much more may be held before a flush is due; negative once it is. */
int64_t output_room(void);
/* If the command then fails, the marker follows, to make whoever reads the output fail too. */
void output_flush(const char *failure_marker);
/* Returns whether all that should have been written was. */
bool output_finish(bool succeeded);

/* Text for people, which goes out at once and stays valid whatever the exit status. */
void report(const char *format, ...) PRINTF_LIKE(1);

#endif
