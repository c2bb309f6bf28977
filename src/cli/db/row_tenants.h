/* Checking that each value is under a key of its row's tenant. */
#ifndef UE_CLI_DB_ROW_TENANTS_H
#define UE_CLI_DB_ROW_TENANTS_H

#include "counts.h"
#include "keys/tenants.h"

/*
 * In each table that has the tenant column.  A misplaced value fails its row's tenant.  Returns
 * whether all else is sound, and adds to the number of columns checked.
 */
bool verify_row_tenants(const value_counts *counts, tenant_list *all, int64_t *n_columns);

#endif
