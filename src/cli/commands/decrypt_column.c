#include "commands.h"
#include "migration/migration.h"

static int
run(const options *given)
{
	return migrate_columns(given, TO_PLAINTEXT);
}

/* It takes --envelope, and ignores it, so that the options that went in also lead out. */
const command decrypt_column_command = {
	.name = "decrypt-column",
	.run = run,
	.takes = TAKES_MIGRATION | TAKES(OPT_ENVELOPE) | TAKES(OPT_TYPE),
	.operand = REQUIRED_NAME,
	.synopsis = "(NAME -k FILE | --tenants DIR) --table TABLE --column COLUMN... "
				"[--finish | --abandon] [OPTION]...",
	.summary = "Turn encrypted columns into plain columns",
	.details = "The command takes the steps of \"ue encrypt-column\" in the other direction. It "
			   "sends every plaintext to the server.\n"
			   "If \"ue encrypt-column\" encrypted a column, the command knows the context of "
			   "that column. For any other column, give the context.",
	.option_help[OPT_DATABASE] = ONE_DATABASE_HELP,
	.option_help[OPT_TENANTS] = TENANTS_AND_KEYS_HELP,
	.option_help[OPT_TENANT_COLUMN] =
		"with --tenants, refuse a value unless its key is that of the tenant in this column",
	.option_help[OPT_ENVELOPE] = "has no effect, since each value says whether it is an envelope",
	.example = "ue decrypt-column pii -k pii.key --table people --column ssn --finish",
};
