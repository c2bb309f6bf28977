/* A rotation's row in the history. */
#ifndef UEPG_ROTATE_EVENT_H
#define UEPG_ROTATE_EVENT_H

#include "catalog/history.h"

/* As event_begin().  NO_EVENT for a caller who owns neither the name nor a table to rotate. */
int64 begin_rotation(Oid schema, const ue_key_name *old_key, const ue_key_name *key);

#endif
