#include "commands.h"
#include "migration/migration.h"

static int
run(const options *given)
{
	return migrate_columns(given, TO_CIPHERTEXT);
}

const command encrypt_column_command = {
	.name = "encrypt-column",
	.run = run,
	.takes = TAKES_MIGRATION | TAKES(OPT_ENVELOPE) | TAKES(OPT_LABEL),
	.operand = REQUIRED_NAME,
	.synopsis = "(NAME -k FILE | --tenants DIR) --table TABLE --column COLUMN... "
				"[--finish | --abandon] [OPTION]...",
	.summary = "Encrypt plain columns while the application runs",
	.details = "The command fills an encrypted copy of each column. With --finish, it then swaps "
			   "the copies in, in one short transaction. It sends no plaintext to the server.\n"
			   "You can interrupt the command, and run it again with the same options.",
	.option_help[OPT_DATABASE] = ONE_DATABASE_HELP,
	.example = "ue encrypt-column pii -k pii.key --table people --column ssn --context-column id",
};
