/*
 * Published keys on Citus's workers, where ue_current_key() and ue_lookup() run in a query that is
 * pushed down.  A worker never has a key that the coordinator has not committed: writers would use
 * it, and whoever saw the publishing fail might not keep it.
 */
#ifndef UEPG_WORKER_KEYS_H
#define UEPG_WORKER_KEYS_H

#include "catalog/keys.h"

/* The commit fails unless each worker can be reached.  A later failure gives a warning. */
void copy_key_to_workers_at_commit(Oid schema, const char *name);
/* Each keyring's current key, if any.  Returns the ids of the workers that it has warned of. */
List *copy_keys_to_workers(Oid schema, const List *of_keyrings);

#endif
