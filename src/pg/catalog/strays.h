/* Tables on Citus's workers that hold ciphertexts, and that no table of the coordinator's leads to.
 */
#ifndef UEPG_STRAYS_H
#define UEPG_STRAYS_H

#include "postgres.h"

#include "nodes/pg_list.h"

/* A sentence for each, and for each worker that could not be asked. */
List *describe_stray_tables(Oid schema);

#endif
