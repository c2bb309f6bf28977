/* The extension's own objects.  They are found by schema, never through the search path. */
#ifndef UEPG_EXTENSION_H
#define UEPG_EXTENSION_H

#include "compat.h"

Oid extension_schema(FunctionCallInfo fcinfo);
Oid extension_type(Oid schema, const char *name);
Oid extension_relation(Oid schema, const char *name);
/* Quoted and qualified, for SQL. */
const char *extension_name(Oid schema, const char *name);

#endif
