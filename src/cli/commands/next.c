#include <stdlib.h>

#include "commands.h"
#include "keys/change.h"

static int
run(const options *given)
{
	keyfile file = keyfile_locate(given);
	bool staged = has_option(given, OPT_STAGED);

	keyfile_add_epoch(&file, (new_epoch){.suite = option_suite(given), .staged = staged});

	const ue_key_name *key = ue_secret_key_name(keyfile_last(&file));

	note("Wrote %s, %s, to %s%s.\nBack it up and hand it to all readers, then run: %s --resume",
		 ue_label(key).phrase, ue_suite_name(key->suite), file.path, staged ? ", staged" : "",
		 command_line(given, "rotate", TAKES_KEY));
	return EXIT_SUCCESS;
}

const command next_command = {
	"next",
	run,
	TAKES_KEY | TAKES(OPT_SUITE) | TAKES(OPT_STAGED),
	NO_OPERAND,
	"-k FILE [--staged] [--suite SUITE]",
	"Add the next epoch to the key file",
	"Hand the file to all readers, and then \"ue rotate\" moves the data to that epoch.\n"
	"With --staged, \"ue encrypt\" and \"ue pubkey\" pass over it until then.",
	"ue next -k pii.key --staged",
};
