#include "commands.h"
#include "db/contexts.h"
#include "db/foreign.h"
#include "db/verify.h"

static int
run(const options *given)
{
	keyfile file = keyfile_load(given);
	database_list all = databases_connect(given);

	find_tables_stored_elsewhere(all);

	verdict found = verify_databases(all, &file);
	bool is_sound = found.all_decrypt && found.tags_are_sound;

	for (size_t i = 0; i < all.count; i++)
		if (!found.counts[i].failed && PQstatus(all.at[i]->connection) == CONNECTION_OK)
			is_sound &= verify_contexts(&found.counts[i], &file);
	return is_sound ? EXIT_SUCCESS : EXIT_INCOMPLETE;
}

const command verify_command = {
	"verify",
	run,
	TAKES_KEY | TAKES(OPT_DATABASE),
	NO_OPERAND,
	"-k FILE [-d DB]...",
	"Check that every value of the keyring decrypts, and its tag",
	"It lists the rows that fail, and no plaintext. Keep that list from untrusted writers.\n"
	"It checks contexts only in the columns that \"ue encrypt-column\" has encrypted.",
	"ue verify -k pii.key -d app",
};
