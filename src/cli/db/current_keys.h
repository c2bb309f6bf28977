/*
 * The keys for rewriting a column: all of them for reading, and each tenant's current one for
 * writing.  A value's target is the current key of its row's tenant; or, without a tenant column,
 * that of the value's own keyring.
 */
#ifndef UE_CLI_DB_CURRENT_KEYS_H
#define UE_CLI_DB_CURRENT_KEYS_H

#include "keys/tenants.h"
#include "rewrite.h"

typedef struct current_keys
{
	tenant_list *tenants;
	premises *premises;
	column tenant_column; /* has no name if there is none */
	/* A check for each tenant, once it has its current key; may be NULL.  It may die. */
	void (*check)(tenant *t, void *argument);
	void *argument;
	bool vouches;
	/* The rest is set here. */
	keyfile all;
	handles *reading;
	size_t expanded_bytes;
} current_keys;

/* From --tenant-column, if that is given.  The column becomes a premise. */
void choose_tenant_column(current_keys *k);
/* Each key becomes a premise.  It dies if no tenant is left. */
void load_current_keys(current_keys *k);
/* For messages, after "under". */
const char *keyrings_phrase(const current_keys *k);
/* The first that has not failed. */
tenant *any_tenant(const current_keys *k);

/* Each gives NULL if there is no such tenant, or it has failed. */
tenant *tenant_of_row(const current_keys *k, ue_bytes name);
tenant *tenant_of_keyring(const current_keys *k, const ue_key_name *key);
/* It is valid until the next call. */
ue_encryptor *encryptor_of(current_keys *k, tenant *t);

/* SQL, for a reading: the value's target, as a jsonb array of these; or NULL. */
const char *target_of(const current_keys *k, const char *value);
#define TARGET_KEYRING "0"
#define TARGET_EPOCH "1"
#define TARGET_KEY_ID "2"
#define TARGET_SUITE "3"
#define TARGET_GROUP "4"
/* SQL: the value is under a key of its target's keyring.  It is never NULL. */
const char *is_under_target(const current_keys *k, const char *value);

/*
 * Has the job fetch each row's tenant, and take as many tenants at a time as stay expanded.  The
 * SQL gives one of a row's values.  It is NULL for a job that does not encrypt.
 */
void rewrite_by_tenant(rewrite *job, const current_keys *k, const char *a_value);
/*
 * Names the tenants without a file, among the rows of which the condition holds.  First it looks
 * for new files, and returns whether it has found any.
 */
bool look_for_missing_keys(current_keys *k, const column *c, const char *condition);

/* A sentence for each unique index that has the column, and lacks the tenant column. */
const rows *indexes_across_tenants(const current_keys *k, const column *c);

#endif
