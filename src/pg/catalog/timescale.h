/*
 * What TimescaleDB says of its chunks.  They are ordinary children of their hypertable, but a
 * compressed one keeps its rows in another table, and reads as empty under ONLY.
 */
#ifndef UEPG_TIMESCALE_H
#define UEPG_TIMESCALE_H

#include "base/compat.h"

#include "nodes/pg_list.h"
#include "utils/snapshot.h"

#define COMPRESSED_CHUNK "TimescaleDB has compressed it: call decompress_chunk() first."

/* OIDs, as the snapshot shows them. */
List *timescale_chunks(Snapshot snapshot);
List *timescale_compressed_chunks(Snapshot snapshot);
/* The hypertables that store continuous aggregates. */
List *timescale_aggregates(Snapshot snapshot);

#endif
