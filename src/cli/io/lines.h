/* A stream as lines of UTF-8, in constant memory. */
#ifndef UE_CLI_IO_LINES_H
#define UE_CLI_IO_LINES_H

#include "memory.h"

/* No line or CSV record may be longer: the largest ciphertext, and room for its neighbours. */
#define MAX_LINE_BYTES (UE_MAX_TEXT_BYTES + ((size_t) 16 << 20))

typedef struct line_reader line_reader;

/* Without an encoding it takes UTF-8 and UTF-16.  It shows progress on a terminal. */
line_reader *lines_open(int fd, const char *encoding);
/* With its ending (LF, CRLF or CR), and valid until the next call.  Empty at the end. */
ue_bytes lines_next(line_reader *reader);
size_t lines_number(const line_reader *reader);

/* Without the blanks and line endings around it. */
ue_bytes trimmed(ue_bytes line);
/* How COPY writes NULL in its text format. */
bool is_null_marker(ue_bytes line);

/* Somewhat less than any ciphertext has: a shorter value that only starts like one is plain. */
#define MIN_CIPHERTEXT_BYTES 1500

#endif
