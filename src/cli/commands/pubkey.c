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
	"pubkey",
	run,
	TAKES_KEY | TAKES(OPT_OUTPUT),
	NO_OPERAND,
	"-k FILE [-o OUT]",
	"Write the newest epoch's public key",
	"It encrypts, and cannot decrypt. A staged epoch is passed over.",
	"ue pubkey -k pii.key -o pii.pub",
};
