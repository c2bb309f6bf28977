/* Every option's spelling, and what --help says of it. */
#ifndef UE_CLI_OPTION_TABLE_H
#define UE_CLI_OPTION_TABLE_H

#include "options.h"

typedef struct option_facts
{
	const char *name;
	char letter;          /* 0 if it has no short form */
	const char *argument; /* NULL for a switch */
	const char *help;
} option_facts;

extern const option_facts known_options[N_OPTIONS];

#endif
