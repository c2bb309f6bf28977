#include "commands.h"
#include "migration/migration.h"

static int
run(const options *given)
{
	return migrate_columns(given, TO_CIPHERTEXT);
}

const command encrypt_column_command = {
	"encrypt-column",
	run,
	TAKES_MIGRATION | TAKES(OPT_ENVELOPE) | TAKES(OPT_LABEL),
	REQUIRED_NAME,
	"NAME -k FILE --table TABLE --column COLUMN... [--context TEXT | --context-column COLUMN] "
	"[--envelope] [--search LABEL] [--finish | --abandon]",
	"Encrypt columns that are in use",
	"It fills an encrypted copy while the application goes on, and with --finish swaps that in.\n"
	"Either step can be stopped and run again. No plaintext is sent to the server.\n"
	"Repeat --column to swap several columns at once, and then give --search COLUMN=LABEL.",
	"ue encrypt-column pii -k pii.key --table people --column ssn --context-column id",
};
