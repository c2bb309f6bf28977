#include "commands.h"
#include "db/contexts.h"
#include "db/foreign.h"
#include "db/row_tenants.h"
#include "db/verify.h"
#include "io/json.h"
#include "keys/macs.h"

typedef struct published_names
{
	database *db;
	publication_list list;
} published_names;

/* A copy of one tenant's file must not pass for another's. */
static void
check_name(tenant *t, void *argument)
{
	const published_names *names = argument;
	publication published = publication_among(&names->list, t->name);

	check_key_file(&t->file, t->name, &published, &(value_counts){.db = names->db});
}

static bool
has_lost_keys(const tenant_list *all)
{
	for (size_t i = 0; i < all->count; i++)
		if (all->at[i]->file.keys == NULL)
			return true;
	return false;
}

static int
run(const options *given)
{
	tenant_list *tenants = tenants_load(given);
	database_list all = databases_connect(given);
	int64_t n_tenant_columns = 0;

	find_tables_stored_elsewhere(all);
	for (size_t i = 0; tenants->folder != NULL && i < all.count; i++)
		tenants_try_each(tenants, check_name,
						 &(published_names){all.at[i], tenants_published(all.at[i], tenants)});

	keyfile file = tenants_keys(tenants);
	verdict found = verify_databases(all, tenants, &file);
	bool is_sound = found.all_decrypt && found.are_sound;

	for (const value_counts *s = found.counts; s < found.counts + all.count; s++)
	{
		if (s->failed || PQstatus(s->db->connection) != CONNECTION_OK)
			continue;
		is_sound &= verify_contexts(s, &file);
		find_missing_tenants(tenants, s);
		if (has_option(given, OPT_TENANT_COLUMN))
			is_sound &= verify_row_tenants(s, tenants, &n_tenant_columns);
	}
	if (has_option(given, OPT_TENANT_COLUMN) && n_tenant_columns == 0)
	{
		complain("no table with a column %s has an encrypted value\nhint: check "
				 "--tenant-column",
				 given->value[OPT_TENANT_COLUMN]);
		is_sound = false;
	}
	if (has_lost_keys(tenants))
		summary_set("complete", json_flag(false));
	warn_of_tenants_without_mac(tenants);
	return tenants_conclude(tenants, is_sound);
}

const command verify_command = {
	.name = "verify",
	.run = run,
	.takes = TAKES_KEY | TAKES(OPT_TENANTS) | TAKES(OPT_TENANT_COLUMN) | TAKES(OPT_DATABASE) |
			 TAKES(OPT_JSON),
	.operand = NO_OPERAND,
	.synopsis = "(-k FILE | --tenants DIR) [-d DB]... [OPTION]...",
	.summary = "Check that every value of the keyring decrypts",
	.details = "The command also checks search tags, and the contexts in columns that \"ue "
			   "encrypt-column\" encrypted. For each column and cause, it counts the values that "
			   "fail, and lists the first five rows. It shows no plaintext. "
			   "Unless every key is authenticated, keep that list from anyone who can write "
			   "rows and must not have the key.",
	.option_help[OPT_TENANTS] = TENANTS_AND_KEYS_HELP,
	.option_help[OPT_TENANT_COLUMN] =
		"with --tenants, check that each value is under a key of the tenant that this column names",
	.example = "ue verify -k pii.key -d app",
	.summary_fields = (const char *const[]){"checked", "failed", "complete", "failures[]", NULL},
};
