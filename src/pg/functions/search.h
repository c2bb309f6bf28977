#ifndef UEPG_SEARCH_H
#define UEPG_SEARCH_H

#include "base/datum.h"

/* A ue_tag[], from tags that lie one after another. */
Datum tag_array(ue_bytes tags, Oid tag_type);

#endif
