/* Recognising how text was saved. */
#ifndef UE_CLI_ENCODING_H
#define UE_CLI_ENCODING_H

#include "memory.h"

/* "UTF-16LE" or "UTF-16BE" if the text starts like that, with or without a mark; else NULL. */
const char *utf16_form(ue_bytes start);
/* To UTF-8, if it is UTF-16.  For key files, which must stay out of iconv's buffers and tables. */
void narrow_utf16(text *content);
/* Whether PostgreSQL would take it as text: UTF-8 with no zero byte. */
bool is_text(ue_bytes bytes);

#endif
