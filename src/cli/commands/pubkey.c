#include "commands.h"
#include "keys/export.h"

static int
run(const options *given)
{
	keyfile file = keyfile_load(given);

	export_object(given, &public_key_of(keyfile_for_writing(&file))->buffer, 0666);
	return EXIT_SUCCESS;
}

const command pubkey_command = {
	.name = "pubkey",
	.run = run,
	.takes = TAKES_KEY | TAKES(OPT_OUTPUT),
	.operand = NO_OPERAND,
	.synopsis = "-k FILE [-o OUT]",
	.summary = "Write the public key, which can only encrypt",
	.details = "The public key belongs to the newest key that is not staged.",
	.example = "ue pubkey -k pii.key -o pii.pub",
};
