/* Waiting for the transactions that are writing to tables, and holding nobody up meanwhile. */
#ifndef UEPG_WRITERS_H
#define UEPG_WRITERS_H

#include "base/compat.h"

/* A retirement gives up on a lock or a transaction after this long. */
#define RETIRE_LOCK_SECONDS 10

/* For those that have one of these OIDs locked now.  Returns NULL, or who is left, as a sentence.
 */
const char *wait_for_writers(const List *relations);

#endif
