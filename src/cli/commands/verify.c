#include "commands.h"
#include "db/foreign.h"
#include "db/verify.h"

static int
run(const options *given)
{
	keyfile file = keyfile_load(given);
	database_list all = databases_connect(given);

	find_tables_stored_elsewhere(all);

	verdict found = verify_databases(all, &file);

	return found.all_decrypt && found.tags_are_sound ? EXIT_SUCCESS : EXIT_INCOMPLETE;
}

const command verify_command = {
	"verify",
	run,
	TAKES_KEY | TAKES(OPT_DATABASE),
	NO_OPERAND,
	"-k FILE [-d DB]...",
	"Check that every value of the keyring decrypts, and its tag",
	"It lists the rows that fail, and no plaintext. Keep that list from untrusted writers.\n"
	"It knows no contexts, so a value that was copied to another row passes.",
	"ue verify -k pii.key -d app",
};
