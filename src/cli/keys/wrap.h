/* Key files that another program encrypts.  The clear keys reach it through pipes only. */
#ifndef UE_CLI_KEYS_WRAP_H
#define UE_CLI_KEYS_WRAP_H

#include "options.h"

#define SECRET_KEY_PREFIX "UE-SECRET-KEY:"
#define WRITER_KEY_PREFIX "UE-WRITER-KEY:"

/* Shell commands that filter standard input to standard output; either may be NULL. */
typedef struct key_filters
{
	const char *wrap;
	const char *unwrap;
} key_filters;

key_filters filters_from(const options *given);

/* Leaves a file's content clear, and in UTF-8.  Returns whether it was wrapped. */
bool unwrap_if_wrapped(text *content, key_filters filters, const char *name);
/* Dies unless the result hides the keys, and unwraps to the same again. */
void wrap(text *content, key_filters filters, const char *name);

#endif
