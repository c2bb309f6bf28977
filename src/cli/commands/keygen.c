#include "commands.h"
#include "keys/change.h"
#include "keys/tagging.h"

static int
run(const options *given)
{
	keyfile file = keyfile_locate(given);

	keyfile_create(&file, option_suite(given), has_option(given, OPT_SEARCHABLE));

	const ue_key_name *key = ue_secret_key_name(keyfile_last(&file));

	note("Wrote %s, %s, to %s.\nBack it up now: nothing else opens the data.",
		 ue_key_to_text(key).phrase, ue_suite_name(key->suite), file.path);
	explain_chain(keyfile_last(&file), 0, false);
	return EXIT_SUCCESS;
}

const command keygen_command = {
	"keygen",
	run,
	TAKES_KEY | TAKES(OPT_SUITE) | TAKES(OPT_SEARCHABLE),
	NO_OPERAND,
	"-k FILE [--search] [--suite SUITE]",
	"Make a new keyring",
	"It never overwrites a file. Back the file up: nothing else opens the data.",
	"ue keygen -k pii.key",
};
