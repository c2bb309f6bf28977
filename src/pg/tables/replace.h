/* Storing values that the client has encrypted anew, where no token could update them. */
#ifndef UEPG_REPLACE_H
#define UEPG_REPLACE_H

#include "rows.h"

/* Throws unless, by their headers, a rotation could have led from each value to its fresh one. */
void check_replacements(Datum spent, Datum fresh);
/* Only where it finds a spent value to the byte.  Returns how many it has replaced. */
int64 replace_values(const encrypted_table *table, block_range blocks, Datum spent, Datum fresh);

#endif
