#include "commands.h"
#include "migration/migration.h"

static int
run(const options *given)
{
	return migrate_column(given, TO_CIPHERTEXT);
}

const command encrypt_column_command = {
	"encrypt-column",
	run,
	TAKES_MIGRATION | TAKES(OPT_ENVELOPE) | TAKES(OPT_LABEL),
	REQUIRED_NAME,
	"NAME -k FILE --table TABLE --column COLUMN [--context TEXT | --context-column COLUMN] "
	"[--envelope] [--search LABEL] [--finish | --abandon]",
	"Encrypt a column that is in use",
	"It fills an encrypted copy while the application goes on, and with --finish swaps that in.\n"
	"Either step can be stopped and run again. No plaintext is sent to the server.",
	"ue encrypt-column pii -k pii.key --table people --column ssn --context-column id",
};
