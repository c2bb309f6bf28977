/* The extension's own objects.  They are found by schema, never through the search path. */
#ifndef UEPG_EXTENSION_H
#define UEPG_EXTENSION_H

#include "compat.h"

#include "access/htup.h"
#include "utils/relcache.h"

Oid extension_schema(FunctionCallInfo fcinfo);
Oid extension_type(Oid schema, const char *name);
Oid extension_relation(Oid schema, const char *name);
/* By its full signature: someone may have added an overload to the schema. */
Oid extension_function(Oid schema, const char *name, const Oid *argument_types, int n_arguments);
/* Quoted and qualified, for SQL. */
const char *extension_name(Oid schema, const char *name);
/* Of one of its tables.  Returns false if a column is NULL, as a BEFORE trigger may find it. */
bool extension_read_row(Datum *values, int n_columns, HeapTuple row, Relation table);
/* Whether the object is one of its members. */
bool extension_has(Oid catalog, Oid object);
/* Whether the SQL is at version 1.1 or later. */
bool extension_is_updated(Oid schema);
/* Whether it is at 1.2 or later, and so has ue_events and ue_oldest_keys. */
bool extension_keeps_records(Oid schema);
/*
 * For a harmless function that ue makes other roles call: it gives EXECUTE back to PUBLIC if a
 * blanket REVOKE has taken that away.
 */
void extension_grant_execute(Oid function);

#endif
