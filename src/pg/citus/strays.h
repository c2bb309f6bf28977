/* Ciphertexts on Citus's nodes that no distributed table leads to. */
#ifndef UEPG_STRAYS_H
#define UEPG_STRAYS_H

#include "tables/columns.h"

/* A sentence for each place, and for each worker that could not be asked. */
List *describe_strays(Oid schema);

#endif
