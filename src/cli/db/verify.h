/* Decrypting every value of a key file's keyrings. */
#ifndef UE_CLI_DB_VERIFY_H
#define UE_CLI_DB_VERIFY_H

#include "tenancy.h"

typedef struct verdict
{
	/* Every value was found, and does.  In a folder, one that does not fails its tenant instead. */
	bool all_decrypt;
	bool are_sound;             /* no other value fails, and no tag */
	const value_counts *counts; /* for each database */
} verdict;

/* The file has the keys of all the tenants. */
verdict verify_databases(database_list all, const tenant_list *tenants, const keyfile *file);

#endif
