#include "commands.h"
#include "keys/change.h"
#include "keys/macs.h"
#include "keys/tagging.h"

static int
run(const options *given)
{
	keyfile file = keyfile_locate(given);
	bool staged = has_option(given, OPT_STAGED);
	bool new_tags = has_option(given, OPT_NEW_TAGS);
	size_t chain_before =
		keyfile_add_epoch(&file, (new_epoch){.suite = option_suite(given),
											 .staged = staged,
											 .searchable = has_option(given, OPT_SEARCHABLE),
											 .new_tags = new_tags});
	const ue_key_name *key = ue_secret_key_name(keyfile_last(&file));

	note("Wrote %s, %s, to %s%s.", ue_key_to_text(key).phrase, ue_suite_name(key->suite), file.path,
		 staged ? ", staged" : "");
	explain_chain(keyfile_last(&file), chain_before, new_tags);
	if (has_option(given, OPT_AUTHENTICATE))
		warn_of_first_mac();
	note("Back the file up, and give it to every reader. Then run: %s --resume",
		 command_line(given, "rotate", TAKES_KEY | TAKES(OPT_AUTHENTICATE)));
	return EXIT_SUCCESS;
}

const command next_command = {
	.name = "next",
	.run = run,
	.takes = TAKES_KEY | TAKES(OPT_SUITE) | TAKES(OPT_STAGED) | TAKES(OPT_SEARCHABLE) |
			 TAKES(OPT_NEW_TAGS) | TAKES(OPT_AUTHENTICATE),
	.operand = NO_OPERAND,
	.synopsis = "-k FILE [--staged] [OPTION]...",
	.summary = "Add the next epoch's key to the key file",
	.details = "Use this command when readers have copies of the key file. Back the file up, "
			   "give it to every reader, and then run \"ue rotate\" with --resume.",
	.option_help[OPT_KEY] = "the key file, which this command changes (default: $UE_KEY_FILE)",
	.example = "ue next -k pii.key --staged",
};
