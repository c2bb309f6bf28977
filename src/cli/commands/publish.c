#include "commands.h"
#include "db/publication.h"
#include "io/input.h"
#include "keys/change.h"

static int
run(const options *given)
{
	option_excludes(given, OPT_KEY, OPT_PUBLIC_KEY);

	bool has_file = !has_option(given, OPT_PUBLIC_KEY);
	keyfile file = has_file ? keyfile_load(given) : (keyfile){0};
	ue_bytes key =
		ue_view((has_file ? public_key_of(keyfile_newest(&file))
						  : read_object(given->value[OPT_PUBLIC_KEY], UE_KIND_PUBLIC_KEY))
					->buffer);
	database_list all = databases_connect(given);
	ue_info info;

	check(ue_inspect(&info, UE_KIND_PUBLIC_KEY, key), NULL);
	for (size_t i = 0; i < all.count; i++)
		require_right_to_publish(all.at[i]);
	for (size_t i = 0; i < all.count; i++)
	{
		publish(all.at[i], given->operand, key);
		note("%s: the current key of \"%s\" is %s.", all.at[i]->name, given->operand,
			 ue_key_to_text(&info.key).phrase);
	}
	if (has_file)
		keyfile_unstage(&file, &info.key);
	return EXIT_SUCCESS;
}

const command publish_command = {
	.name = "publish",
	.run = run,
	.takes = TAKES_KEY | TAKES(OPT_PUBLIC_KEY) | TAKES(OPT_DATABASE),
	.operand = REQUIRED_NAME,
	.synopsis = "NAME (-k FILE | -p PUBLIC_KEY_FILE) [-d DB]...",
	.summary = "Store a public key in the database, as NAME's current key",
	.details = "With -k, the command publishes the newest key of the file, even a staged key. "
			   "The secret key stays on this machine.",
	.example = "ue publish pii -k pii.key -d app",
};
