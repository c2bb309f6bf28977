/* ue_keys, the published public keys. */
#ifndef UEPG_REGISTRY_H
#define UEPG_REGISTRY_H

#include "base/datum.h"

#include "nodes/pg_list.h"

/* The name's current key.  Throws unless the caller has the rights of the name's owner. */
ue_key_name registry_owned_key(Oid schema, const char *name);
/* The ids, as strings, of the keyrings whose names the caller owns. */
List *registry_owned_keyrings(Oid schema);

#endif
