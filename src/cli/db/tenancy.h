/* What a database knows of the tenants. */
#ifndef UE_CLI_DB_TENANCY_H
#define UE_CLI_DB_TENANCY_H

#include "keys/tenants.h"
#include "publication.h"

/* A hostile writer could give each row a tenant of its own. */
#define MAX_MISSING_NAMED 1000

/* SQL, for a reading: the name in a tenant column, as a bytea.  One that is too long is cut. */
const char *name_in(const char *quoted_column);

/* A database's current keys, at one moment. */
typedef struct publication_list
{
	publication *at; /* by name */
	size_t count;
	/* Whether a name is published that the folder has no file for. */
	bool has_others;
} publication_list;

/* For a folder, it dies unless the extension's SQL is recent enough. */
publication_list tenants_published(database *db, const tenant_list *all);
publication publication_among(const publication_list *list, const char *name);

/* An array of those that have not failed. */
const char *names_of(const tenant_list *all);
/* The same, for unless_retired; or NULL if a count must show whose file is missing. */
const char *names_unless_missing(const tenant_list *all, const publication_list *lists,
								 size_t n_databases);
/* Those are the keyrings that have no file, and share a column with the folder's tenants. */
void find_missing_tenants(tenant_list *all, const value_counts *s);
/* The same for one that is known to be in such a column.  The name is NULL if it has none. */
void report_missing_keyring(tenant_list *all, const char *keyring, const char *name,
							const char *place);
/* The same for the tenant that a row names, which may be NULL. */
void report_missing_name(tenant_list *all, const char *name, const char *place);

#endif
