#include "commands.h"
#include "migration/migration.h"

static int
run(const options *given)
{
	return migrate_columns(given, TO_PLAINTEXT);
}

/* It takes --envelope, and ignores it, so that the options that went in also lead out. */
const command decrypt_column_command = {
	"decrypt-column",
	run,
	TAKES_MIGRATION | TAKES(OPT_ENVELOPE) | TAKES(OPT_TYPE),
	REQUIRED_NAME,
	"NAME -k FILE --table TABLE --column COLUMN... [--context TEXT | --context-column COLUMN] "
	"[--type TYPE] [--finish | --abandon]",
	"Turn encrypted columns into plain ones",
	"It works as \"ue encrypt-column\" does, the other way. It sends every plaintext to the "
	"server.\n"
	"A column that \"ue encrypt-column\" has encrypted needs no context option.\n"
	"With several --column, give --type COLUMN=TYPE.",
	"ue decrypt-column pii -k pii.key --table people --column ssn --finish",
};
