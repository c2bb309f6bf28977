/*
 * A window on the values that one call of ue_update in a plan will get next.  The executor hands
 * over a value at a time, and in the paper's suites the matrix product is several times faster
 * for 64.
 *
 * The window is only a cache.  A result leaves it only for a value that the executor passes in and
 * that is stored alike, and it leaves once.  So a wrong guess costs time, and changes no result.
 * Whatever goes wrong with a row ahead is left for the statement to meet, if it gets there.
 *
 * How far it looks is its credit: one for each value that came as guessed, less for each that the
 * statement passed over.  So a statement that wants few of the rows does no work ahead, and one
 * that stops wanting them loses less than it has gained.
 */
#ifndef UEPG_READAHEAD_H
#define UEPG_READAHEAD_H

#include "base/datum.h"

#include "lib/ilist.h"

typedef struct row_window row_window;

typedef struct row_ahead
{
	dlist_node node;
	struct varlena *stored;
	bool fetched;
	/* Detoasted, and the key of its first ciphertext.  NULL if it is left to the statement. */
	struct varlena *value;
	ue_key_name key;
	/* If so, value has been updated with the token that has this head, and lay at this place. */
	bool updated;
	object_head token;
	uint64 token_place;
} row_ahead;

bool readahead_has_begun(FunctionCallInfo fcinfo);
/* That argument's window, or NULL if no running plan makes the call.  A new seed empties it. */
row_window *readahead_for(FunctionCallInfo fcinfo, int argument, bool holds_arrays, ue_bytes seed);

/* Moves on to the value.  Returns its row, valid until the next move, if it was in the window. */
row_ahead *readahead_advance(row_window *window, Datum stored);
/* A batch's worth of the rows ahead that are under the key and not updated; or fewer. */
List *readahead_rows_under(row_window *window, const ue_key_name *key);
/* Gives the row a copy of the value in place of its own, or none if that is 0. */
void readahead_replace(row_window *window, row_ahead *row, Datum value);
/* For when the work done ahead was of no use. */
void readahead_start_over(row_window *window);

#endif
