#include <stdlib.h>

#include "commands.h"
#include "keys/change.h"

static int
run(const options *given)
{
	keyfile file = keyfile_locate(given);

	keyfile_create(&file, option_suite(given));

	const ue_key_name *key = ue_secret_key_name(keyfile_last(&file));

	note("Wrote %s, %s, to %s.\nBack it up now: nothing else opens the data.", ue_label(key).phrase,
		 ue_suite_name(key->suite), file.path);
	return EXIT_SUCCESS;
}

const command keygen_command = {
	"keygen",
	run,
	TAKES_KEY | TAKES(OPT_SUITE),
	NO_OPERAND,
	"-k FILE [--suite SUITE]",
	"Make a new keyring",
	"It never overwrites a file. Back the file up: nothing else opens the data.",
	"ue keygen -k pii.key",
};
