/*
 * One pass over a table, in batches that each commit.
 *
 * A batch that fails is tried again by halves, until the error falls on one row.  That row is left
 * behind, and the sweep goes on.  A sweep proves nothing: only a count says what remains.
 */
#ifndef UEPG_SWEEP_H
#define UEPG_SWEEP_H

#include "batch.h"

#include "datatype/timestamp.h"

#include "base/tokens.h"
#include "catalog/progress.h"

/* What all the sweeps of one call share. */
typedef struct sweeper
{
	Oid schema;
	rewriter how;
	/* For nodes that sweep by themselves: what "how" applies, and to which rows. */
	token_set tokens;
	row_share share;
	int batch_size;
	double max_rate; /* rows a second; 0 for no limit */
	TimestampTz next_batch_at;
	progress progress;
	bool tells_client; /* of its progress, in a notice for each batch */
	bool is_patient;   /* then it waits a moment for rows that are locked */
} sweeper;

typedef struct failed_row
{
	ItemPointerData place;
	const char *error;
} failed_row;

typedef struct sweep_result
{
	int64 values_tried;
	bool met_locks;
	bool met_denial;
	bool has_triggers;
	/* An error that is not down to any row, and ended the sweep. */
	const char *error;
	int64 n_failed_rows;
	int64 n_failed_values;
	List *failed_rows; /* the first few */
} sweep_result;

/* A table's next sweep, or its last. */
typedef struct table_sweep
{
	Oid relation;
	bool is_remote;
	row_range range;
	sweep_result result;
	List *placements; /* where a cluster had its shards at the time */
} table_sweep;

/* Between a procedure's transactions. */
void sweep_table(sweeper *owner, table_sweep *due);
/* Once they are committed. */
void sweeper_add_rotated(sweeper *s, int64 values);

#endif
