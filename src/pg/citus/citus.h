/* Citus, as the cluster of storage.h.  Nothing here links against it. */
#ifndef UEPG_CITUS_H
#define UEPG_CITUS_H

#include "tables/storage.h"

const cluster_operations *citus_init(void);

#endif
