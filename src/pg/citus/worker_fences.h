/*
 * ue_oldest_keys on Citus's workers, where the fences of the shards ask it.  A retirement keeps a
 * transaction open on each worker, so whatever ends the retirement early rolls those back too.
 */
#ifndef UEPG_WORKER_FENCES_H
#define UEPG_WORKER_FENCES_H

#include "base/subxact.h"
#include "catalog/oldest_keys.h"

void retire_on_workers(Oid schema, const List *keys, work_function proof, void *argument);
bool workers_have_retired(Oid schema, const List *keys);
void unretire_on_workers(Oid schema, const ue_key_name *of_keyring);
/* A worker that has joined since the last retirement gets shards, but none of ue's rows. */
List *ask_coordinator_for_oldest_keys(Oid schema);

#endif
