/* Recognising how a file was saved. */
#ifndef UE_CLI_IO_ENCODING_H
#define UE_CLI_IO_ENCODING_H

#include "memory.h"

/* "UTF-16LE" or "UTF-16BE" if the text starts like that, with or without a mark; else NULL. */
const char *utf16_form(ue_bytes start);
/* The encoding that a byte order mark stands for, or NULL. */
const char *marked_encoding(ue_bytes start);
/* Such as "a gzip file", if it starts like a well-known file that is not plain text; else NULL. */
const char *foreign_format(ue_bytes start);
/* To UTF-8, if it is UTF-16.  For key files, which must stay out of iconv's buffers and tables. */
void narrow_utf16(text *content);
/* Whether PostgreSQL would take it as text: UTF-8 with no zero byte. */
bool is_text(ue_bytes bytes);

#endif
