#include "commands.h"
#include "keys/change.h"
#include "keys/tagging.h"

static const char suites[] = "ue128-aes (the default), ue192-aes, ue256-aes, the same with -shake, "
							 "ue128-module or ue192-module";

static int
run(const options *given)
{
	keyfile file = keyfile_locate(given);

	keyfile_create(&file, option_suite(given), has_option(given, OPT_SEARCHABLE));

	const ue_key_name *key = ue_secret_key_name(keyfile_last(&file));

	note("Wrote %s, %s, to %s.\n"
		 "Back the file up now: nothing else opens the data.",
		 ue_key_to_text(key).phrase, ue_suite_name(key->suite), file.path);
	if (ue_authenticates(key->suite))
		note("The key is authenticated. A writer needs the key file, or the key from "
			 "\"ue pubkey --writer\".");
	if (is_module_suite(key->suite) || ue_authenticates(key->suite))
		note("Every reader of the key file needs ue 1.2 or later.");
	explain_chain(keyfile_last(&file), 0, false);
	return EXIT_SUCCESS;
}

const command keygen_command = {
	.name = "keygen",
	.run = run,
	.takes = TAKES_KEY | TAKES(OPT_SUITE) | TAKES(OPT_SEARCHABLE) | TAKES(OPT_AUTHENTICATE),
	.operand = NO_OPERAND,
	.synopsis = "-k FILE [--authenticate] [--search] [--suite SUITE]",
	.summary = "Make a new keyring, in a new key file",
	.details = "The file has mode 0600, and never replaces an existing file. Back the file up: "
			   "nothing else opens the data.",
	.option_help[OPT_KEY] = "the key file to create (default: $UE_KEY_FILE)",
	.option_help[OPT_SUITE] = suites,
	.example = "ue keygen -k pii.key --authenticate",
};
