#include "commands.h"
#include "db/contexts.h"
#include "db/foreign.h"
#include "db/verify.h"
#include "keys/macs.h"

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
	warn_of_keys_without_mac(&file);
	return is_sound ? EXIT_SUCCESS : EXIT_INCOMPLETE;
}

const command verify_command = {
	.name = "verify",
	.run = run,
	.takes = TAKES_KEY | TAKES(OPT_DATABASE) | TAKES(OPT_JSON),
	.operand = NO_OPERAND,
	.synopsis = "-k FILE [-d DB]... [--json]",
	.summary = "Check that every value of the keyring decrypts",
	.details = "The command also checks search tags, and the contexts in columns that \"ue "
			   "encrypt-column\" encrypted. For each column and cause, it counts the values that "
			   "fail, and lists the first five rows. It shows no plaintext. "
			   "Unless every key is authenticated, keep that list from anyone who can write "
			   "rows and must not have the key.",
	.example = "ue verify -k pii.key -d app",
	.summary_fields = (const char *const[]){"checked", "failed", "complete", "failures[]", NULL},
};
