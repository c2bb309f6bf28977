/* An array in PostgreSQL's binary form, as a query's parameter. */
#ifndef UE_CLI_DB_BINARY_ARRAY_H
#define UE_CLI_DB_BINARY_ARRAY_H

#include "io/memory.h"

/* The OIDs that PostgreSQL has fixed for these types. */
enum
{
	TYPE_BYTEA = 17,
	TYPE_TID = 27,
	TYPE_XID = 28
};

text start_array(int32_t type);
/* An element without data is NULL. */
void append_element(text *array, ue_bytes element);

#endif
