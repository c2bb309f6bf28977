/* The part of a rotation that runs on Citus's nodes.  Each has rounds of its own. */
#ifndef UEPG_SHARD_SWEEP_H
#define UEPG_SHARD_SWEEP_H

#include "tables/sweep.h"

void sweep_shards(sweeper *owner, const List *due);
/* Whether the table has not been swept where it now is. */
bool has_unswept_shards(const table_sweep *sweep, int64 pending);

#endif
