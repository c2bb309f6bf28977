/* Writing ue_events, which the view ue_history shows.  Older SQL has no such table. */
#ifndef UEPG_HISTORY_H
#define UEPG_HISTORY_H

#include "keys.h"

#include "base/execute.h"

#define NO_EVENT 0
#define UNKNOWN_COUNT INT64CONST(-1)

enum
{
	Anum_ue_events_id = 1,
	Anum_ue_events_restored_by
};

typedef struct event_counts
{
	int64 rotated;
	int64 n_values;
	int64 remaining;
} event_counts;

#define NO_COUNTS ((event_counts){UNKNOWN_COUNT, UNKNOWN_COUNT, UNKNOWN_COUNT})

/* What is to be written together, since a statement for each tenant would outweigh their work. */
typedef struct event_batch
{
	Oid schema;
	/* Objects in JSON, as strings. */
	List *begun;
	List *ended;
} event_batch;

/*
 * Adds the caller's event as unfinished.  Without an old key, that is the one published before.
 * The row's id is only a hash of the result, so nobody who merely reads the row can end the event.
 */
int64 event_begin(event_batch *batch, const char *action, const ue_key_name *old_key,
				  const ue_key_name *key);
sql_parameter event_id(int64 event);
/* An event ends only once, and NO_EVENT not at all. */
void event_end(event_batch *batch, int64 event, const char *outcome, event_counts counts);
void events_write(const event_batch *batch);

/* For a key that reaches ue_keys without ue_publish.  A restore may have brought its event. */
void record_inserted_key(Oid schema, const char *name, const ue_key_name *key);
void record_published_key(Oid schema, const char *name, const ue_key_name *key);

/* Whether a row of ue_events meets the condition, which may use $1. */
bool has_event(Oid schema, const char *condition, sql_parameter parameter);

#endif
