/* The state of ue retire, shared by its proof and its archiving. */
#ifndef UE_CLI_RETIREMENT_H
#define UE_CLI_RETIREMENT_H

#include "db/tenancy.h"

/* Each tenant has its current key by now, and that is the same in every database. */
typedef struct retirement
{
	const options *given;
	tenant_list *tenants;
	database_list all;
	/* For each database. */
	publication_list *published;
	const value_counts *counts;
	bool *has_foreign;
	int64_t archived;
} retirement;

static inline const ue_key_name *
current_key_of(const tenant *t)
{
	return ue_secret_key_name(t->current);
}

/* proof.c.  The third returns whether every database has retired the tenants that are left. */
const char *rotation_to_finish(const options *given);
bool has_old_values(const value_counts *s, const tenant *t);
bool prove_retirement(retirement *r);

/* archive.c.  The first dies if the tenant's archive is a key file in use. */
void check_archive(const retirement *r, const tenant *t);
void prepare_archive_folder(const options *given);
bool has_old_key(const tenant *t);
/* Afterwards the counts leave no table out. */
void archive_old_keys(retirement *r);

#endif
