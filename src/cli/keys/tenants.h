/*
 * The keyrings that a command works on: one for each file in the folder of --tenants, or else the
 * lone keyring of NAME and -k.
 *
 * The code for one keyring dies on any error.  It serves a folder unchanged: each tenant has
 * options of its own, and within tenant_try() dying ends only that tenant's part.
 */
#ifndef UE_CLI_KEYS_TENANTS_H
#define UE_CLI_KEYS_TENANTS_H

#include "keyfile.h"

#define MAX_NAME_BYTES 200

typedef struct tenant
{
	const char *name;
	/* As if the user had given this NAME and this key file. */
	options given;
	keyfile file;
	keyfile archive;     /* for --archive; it may have no keys */
	const char *keyring; /* its id; NULL for a lone keyring, and for a file that did not load */
	bool is_lone;
	bool is_missing; /* the database knows it, and the folder does not */
	bool failed;     /* which has been said */
	text summary;    /* its further fields for --json, each after a comma */
	/* Once a command has looked it up: the published key, and an encryptor for that. */
	const ue_secret_key *current;
	handles *expanded;
} tenant;

typedef struct tenant_list
{
	const options *given;
	const char *folder; /* NULL for a lone keyring */
	tenant **at;        /* by name */
	size_t count;
	keyfile others;         /* from -k beside the folder, for reading alone; it may have no keys */
	option_list latecomers; /* the names of files that came after the folder was loaded */
} tenant_list;

/* Those that have not failed. */
/* NOLINTBEGIN(bugprone-macro-parentheses): it is a declaration */
#define FOR_EACH_TENANT(t, list)                                                                   \
	for (tenant * t, **t##_at = (list)->at; t##_at < (list)->at + (list)->count; t##_at++)         \
		if ((t = *t##_at)->failed)                                                                 \
		{                                                                                          \
		}                                                                                          \
		else
/* NOLINTEND(bugprone-macro-parentheses) */

tenant_list *tenants_load(const options *given);
/* Loads the files that have come into the folder since.  Returns whether there are any. */
bool tenants_load_new(tenant_list *all);
/* NULL if there is none. */
tenant *tenant_named(const tenant_list *all, const char *name);
/* Whether a file of the folder, or one of the others, has keys of that keyring. */
bool tenants_have_keyring(const tenant_list *all, const char *keyring);
/* For messages: whose it is. */
char *keyring_phrase(const tenant_list *all, const char *keyring);
/* Every key that has been loaded, for reading.  It exits if all tenants have failed. */
keyfile tenants_keys(const tenant_list *all);
/* For a name that is not listed: whether its file has come since.  It says so once. */
bool tenant_is_new(tenant_list *all, const char *name);
/* Says why, unless a tenant of that name has failed before.  The tenant need not be listed yet. */
void tenant_fails(tenant_list *all, const char *name, const char *why);

/*
 * Returns whether the work came to its end.  Its errors and warnings name the tenant, and each text
 * is shown once.  Its notes are dropped, since there would be a thousand of each.
 */
bool tenant_try(tenant *t, void (*work)(tenant *t, void *argument), void *argument);
void tenants_try_each(const tenant_list *all, void (*work)(tenant *t, void *argument),
					  void *argument);

/* Sets a field for --json: in the tenant's own object, or for a lone keyring in the command's. */
void tenant_summarize(tenant *t, const char *field, const char *value);
/* Those that have not failed, and that pass the test if there is one. */
tenant_list tenants_where(const tenant_list *all, bool (*test)(const tenant *t));
size_t tenants_left(const tenant_list *all);
/* Names those that have failed, and returns the exit status.  The flag is for all the others. */
int tenants_conclude(const tenant_list *all, bool is_done);
void exit_unless_any_is_left(const tenant_list *all);

#endif
