/* Tables on Citus's nodes that hold ciphertexts, and that no distributed table leads to. */
#ifndef UEPG_STRAYS_H
#define UEPG_STRAYS_H

#include "postgres.h"

#include "nodes/pg_list.h"

char *describe_stray_table(const char *name, const char *server);
/* A sentence for each on a worker, and for each worker that could not be asked. */
List *describe_stray_tables(Oid schema);

#endif
