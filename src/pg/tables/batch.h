/*
 * Rewriting the ciphertexts in some of a table's rows.  A SELECT chooses the rows, and then
 *
 *     UPDATE ONLY t SET c = ue_rewritten(ctid, 0, c) WHERE ctid = ANY (ARRAY(
 *         SELECT ctid FROM ONLY t WHERE ctid = ANY ($1) FOR NO KEY UPDATE SKIP LOCKED))
 *
 * Locks and snapshots.  The table is locked first and the snapshot taken afterwards, and both
 * statements share it.  A row that has been updated since has another ctid, so it is passed by like
 * a locked one; and a new value is only ever made from the row's own, under the row's lock.  So no
 * write is lost.  The batch waits for a row only while it holds no other, and for any lock only as
 * long as the caller's lock_timeout, so it loses every deadlock before the application notices.
 * Rows that are passed by are left for the count to find.
 */
#ifndef UEPG_BATCH_H
#define UEPG_BATCH_H

#include "rows.h"

/* Which values to rewrite, and into what. */
typedef struct rewriter
{
	bool (*wants)(const stored_value *value, void *argument);
	/* The call's argument of that number is a ciphertext or an array.  Unwanted ones stay. */
	Datum (*rewrite)(FunctionCallInfo fcinfo, int number, bool is_array, void *argument);
	void *argument;
} rewriter;

/* It is filled in as the batch goes, and so tells how far a failed one came. */
typedef struct batch_result
{
	ItemPointerData next; /* the first row not looked at */
	ItemPointerData last; /* the last row chosen */
	int rows_chosen;
	int rows_reached; /* fewer if other transactions were in the way */
	int64 values_chosen;
	int64 values_tried;
	int64 values_rewritten; /* fewer if a trigger interferes */
	/* Whether an error can be due to the rows chosen, and not to the table as a whole. */
	bool rows_involved;
} batch_result;

typedef struct batch_request
{
	const encrypted_table *table; /* with RowExclusiveLock */
	const rewriter *how;
	row_range range;
	int max_rows;
	/* Takes one row, and waits if it is locked.  It needs READ COMMITTED. */
	bool waits;
} batch_request;

/* Whether any column has no rewrite_obstacle(). */
bool is_rewritable(const encrypted_table *table);
void rewrite_batch(batch_result *result, const batch_request *request);
/* As SET CONSTRAINTS ALL IMMEDIATE. */
void fire_deferred_triggers(void);

#endif
