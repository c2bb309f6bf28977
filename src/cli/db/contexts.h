/* Checking that each value is bound to the context that its column's record names. */
#ifndef UE_CLI_DB_CONTEXTS_H
#define UE_CLI_DB_CONTEXTS_H

#include "counts.h"
#include "keys/keyfile.h"

/* Reports each row where one is not.  Returns whether every value was read, and is so bound. */
bool verify_contexts(const value_counts *counts, const keyfile *file);

#endif
