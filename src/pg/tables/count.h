/*
 * The one counter, behind ue_status, a rotation's remaining and ue_retire.  A count is true or it
 * is unknown: nothing that could not be seen comes out as none.
 *
 * All tables are read under one snapshot, or a row that moves between two could be missed in both.
 * Each is locked only while it is read, so the snapshot is older than the lock, and a table may
 * have been made, dropped, altered or moved in between.  Then the count starts over under a new
 * snapshot.  Where the isolation level forbids that, or it keeps happening, that table's count is
 * unknown.  No snapshot spans the nodes of a cluster, so each of those counts under its own.
 */
#ifndef UEPG_COUNT_H
#define UEPG_COUNT_H

#include "rows.h"

#include "nodes/bitmapset.h"
#include "utils/hsearch.h"

#include "base/tokens.h"
#include "catalog/history.h"

/* The values that one column holds under one key. */
typedef struct key_count
{
	int column; /* an index into the table's encrypted columns */
	ue_key_name key;
	int64 n_values;
	/* Those that their key's token has no budget for, and those whose tags it cannot carry. */
	int64 n_spent;
	int64 n_tags_refused;
	/* The envelopes, and those of them that a rotation has left with their data key. */
	int64 n_envelopes;
	int64 n_rotated_envelopes;
	uint32 updates_left; /* the least */
	BlockNumber first_block;
	BlockNumber end_block;
} key_count;

typedef struct table_count
{
	const encrypted_table *table;
	/* By column, keyring and epoch. */
	List *keys;
	/* In these columns the caller is shown only the keyrings whose names it owns. */
	Bitmapset *closed_columns;
	const List *owned_keyrings;
	/* If nothing is known: why, as a sentence or as an error's summary. */
	const char *unknown;
	bool met_error;
	bool worth_retrying;
} table_count;

typedef struct count_request
{
	Oid schema;
	chosen_tables chosen;
	row_share share;
	/* Both may be NULL. */
	const token_set *tokens;
	bool (*skips)(const encrypted_table *table, void *argument);
	void *argument;
} count_request;

/* What a table's storage counts into. */
typedef struct tally
{
	const count_request *request;
	Snapshot snapshot;
	HTAB *keys;
} tally;

void tally_add(tally *t, const key_count *found);

/* A table_count for each table that has rows of its own, in the order of their OIDs. */
List *count_values(const count_request *request);
/* For a count that is unknown: why, and what to do. */
const char *why_count_is_unknown(const table_count *count);
/* Whether no value of the key's keyring has been kept from the caller. */
bool count_shows_keyring(const table_count *count, const ue_key_name *key);
/* The values under the key, and those that it would retire.  Both are unknown if any table is. */
event_counts count_for_history(const List *counts, const ue_key_name *key);

#endif
