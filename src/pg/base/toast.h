/* Two ways of reading TOAST that PostgreSQL does not offer. */
#ifndef UEPG_TOAST_H
#define UEPG_TOAST_H

#include "datum.h"

#include "access/genam.h"

/*
 * A copy of a value that nobody has asked for yet,  NULL if it is compressed, or if its chunks do
 * not add up: PostgreSQL's own reader throws then, and a parallel worker cannot always catch that.
 */
struct varlena *toast_try_fetch(const struct varlena *stored, MemoryContext memory);

/* An open scan of one TOAST table.  Starting a scan takes half the time of fetching a head. */
typedef struct toast_reader
{
	MemoryContext memory;
	Relation chunks;
	Relation *indexes;
	int n_indexes;
	SnapshotData snapshot;
	SysScanDesc scan;
} toast_reader;

/* As datum_head().  The reader starts zeroed but for its memory, and must not move. */
object_head toast_read_head(toast_reader *reader, Datum value);
void toast_reader_close(toast_reader *reader);

#endif
