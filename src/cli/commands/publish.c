#include "commands.h"
#include "db/publication.h"
#include "io/input.h"
#include "keys/change.h"
#include "keys/macs.h"

static bool
has_key_without_mac(database *db, const char *name)
{
	const char *sql =
		format_text("SELECT %1$s.ue_describe(public_key) ? 'authenticated' FROM (SELECT * FROM "
					"%1$s.ue_keys WHERE name = $1::text ORDER BY epoch DESC LIMIT 1) k",
					db->schema);
	const rows *current = database_read(db, QUERY(sql, TEXT(name)));

	return current->count > 0 && !row_flag(current, 0, 0);
}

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
	ue_info info;

	check(ue_inspect(&info, UE_KIND_PUBLIC_KEY, key), NULL);
	if (ue_has_mac_keys(&info))
		die("%s is a writer's key, which is a secret, so it was not sent\n"
			"hint: publish the key from \"ue pubkey\" without --writer, or give -k FILE",
			given->value[OPT_PUBLIC_KEY]);

	database_list all = databases_connect(given);
	bool is_first_mac = false;
	bool is_published = false;

	for (size_t i = 0; i < all.count; i++)
	{
		publication current = publication_of_name(all.at[i], given->operand);

		is_published |= current.name != NULL && current.epoch >= info.key.epoch;
		require_right_to_publish(all.at[i]);
		is_first_mac |=
			ue_authenticates(info.key.suite) && has_key_without_mac(all.at[i], given->operand);
	}
	if (has_file && !is_published)
		refuse_key_without_backup(&file, keyfile_newest(&file));
	if (is_first_mac)
		warn_of_first_mac();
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
	.option_help[OPT_PUBLIC_KEY] = "a public key from \"ue pubkey\", in place of -k",
	.example = "ue publish pii -k pii.key -d app",
};
