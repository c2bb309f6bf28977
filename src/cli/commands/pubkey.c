#include "commands.h"
#include "keys/export.h"
#include "keys/macs.h"

static int
run(const options *given)
{
	keyfile file = keyfile_load(given);
	const ue_secret_key *key = keyfile_for_writing(&file);
	bool for_writer = has_option(given, OPT_WRITER);

	export_object(given, &(for_writer ? writer_key_of : public_key_of)(key)->buffer);
	if (for_writer && !key_authenticates(key))
		warn_user("epoch %u is not authenticated, so this is its public key\n"
				  "hint: write the key again after \"ue rotate --authenticate\"",
				  ue_secret_key_name(key)->epoch);
	if (!for_writer && key_authenticates(key))
		note("The key is authenticated, so this public key cannot encrypt. For a writer, "
			 "give --writer.");
	if (keyfile_is_staged(&file, keyfile_last(&file)))
		note("This is epoch %u. The newer key is staged, so run this again once "
			 "that key is published.",
			 ue_secret_key_name(key)->epoch);
	return EXIT_SUCCESS;
}

const command pubkey_command = {
	.name = "pubkey",
	.run = run,
	.takes = TAKES_KEY | TAKES(OPT_OUTPUT) | TAKES(OPT_WRITER),
	.operand = NO_OPERAND,
	.synopsis = "-k FILE [--writer] [-o OUT]",
	.summary = "Write the public key or the writer's key, which cannot decrypt",
	.details = "The key belongs to the newest key that is not staged. The file of a writer's "
			   "key gets mode 0600.",
	.example = "ue pubkey -k pii.key -o pii.pub",
};
