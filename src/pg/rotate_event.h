/* A rotation's row in the history. */
#ifndef UEPG_ROTATE_EVENT_H
#define UEPG_ROTATE_EVENT_H

#include "catalog/history.h"

/* As event_begin().  NO_EVENT for a caller who owns neither the name nor a table to rotate. */
int64 begin_rotation(Oid schema, const ue_key_name *old_key, const ue_key_name *key);

typedef struct rotation_result
{
	bool is_done;
	bool is_of_all_tables;
	event_counts counts;
} rotation_result;

/* The key is one of the keyring that the event is named after. */
void end_rotation(event_batch *batch, int64 event, const ue_key_name *key, rotation_result result);

#endif
