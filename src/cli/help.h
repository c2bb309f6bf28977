/* The text of --help.  scripts/copy-help.pl copies it to the man page and the reference. */
#ifndef UE_CLI_HELP_H
#define UE_CLI_HELP_H

#include "options.h"

const char *help_for(const command *c);

#endif
