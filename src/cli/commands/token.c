#include <string.h>

#include "commands.h"
#include "io/input.h"
#include "keys/export.h"

static const ue_secret_key *
source_key(const options *given, const keyfile *file, const ue_key_name *target)
{
	uint32_t epoch = option_number(given, OPT_FROM, 0, UINT32_MAX, 0);
	const ue_secret_key *source = NULL;

	if (!has_option(given, OPT_FROM))
	{
		ue_result result = ue_keyset_source(&source, file->keys, target);

		if (result != UE_OK && ue_keyset_count(file->keys) == 1 && !has_option(given, OPT_TO))
			die("%s has one key, and a token leads from one key to another\nhint: add an epoch "
				"with \"ue next\"",
				file->name);
		check(result, file->name);
		return source;
	}
	for (size_t i = 0; i < ue_keyset_count(file->keys); i++)
	{
		const ue_secret_key *key = ue_keyset_at(file->keys, i);

		if (ue_secret_key_name(key)->epoch == epoch && source != NULL)
			die("%s has two keys of epoch %u\n"
				"hint: give a file that has only one of the two",
				file->name, epoch);
		if (ue_secret_key_name(key)->epoch == epoch)
			source = key;
	}
	if (source == NULL)
		die("%s has no key of epoch %u\n"
			"hint: \"ue inspect\" lists the keys in a file; if the key is archived, give the "
			"archive as a second -k",
			file->name, epoch);
	return source;
}

static void
make_public_token(ue_buffer *token, const options *given, const keyfile *file)
{
	ue_bytes recipient = ue_view(read_object(given->value[OPT_TO], UE_KIND_PUBLIC_KEY)->buffer);
	ue_info info;

	check(ue_inspect(&info, UE_KIND_PUBLIC_KEY, recipient), given->value[OPT_TO]);
	/* The real id is not shown, or it would get pasted in. */
	if (strcasecmp(ue_key_to_text(&info.key).id, given->value[OPT_EXPECT]) != 0)
		die("%s is not the key that --expect names\nhint: ask its owner for all %d digits of the "
			"id, by another channel; a substituted key steals or destroys the data",
			given->value[OPT_TO], 2 * UE_KEY_ID_BYTES);

	const ue_secret_key *source = source_key(given, file, &info.key);

	check(ue_tokengen_public(token, source, recipient), NULL);
	if (!has_option(given, OPT_FROM) && keyfile_is_staged(file, source))
		warn_user("the token starts from epoch %u, which is staged, and gives that key away\n"
				  "hint: if the values are under an earlier epoch, delete the token, and name "
				  "that epoch with --from",
				  ue_secret_key_name(source)->epoch);
	if (ue_chain_length(source) > 0)
		warn_user("a token to someone's public key refuses tagged values\n"
				  "hint: first remove the tags with ue_untag(); the new owner can tag the "
				  "values again");
}

static int
run(const options *given)
{
	option_needs(given, OPT_TO, OPT_EXPECT);
	option_needs(given, OPT_EXPECT, OPT_TO);

	keyfile file = keyfile_load(given);
	handles *token = handles_new();

	if (has_option(given, OPT_TO))
		make_public_token(&token->buffer, given, &file);
	else
	{
		const ue_secret_key *target = keyfile_newest(&file);
		const ue_secret_key *source = source_key(given, &file, ue_secret_key_name(target));

		check(ue_tokengen(&token->buffer, source, target), NULL);
		if (!ue_tags_carry_over(source, target))
			warn_user("the token refuses tagged values, since the two keys' tags diverge: each "
					  "comes from its own copy of the key file\n"
					  "hint: \"ue rotate\" encrypts those values anew");
	}
	export_object(given, &token->buffer);
	return EXIT_SUCCESS;
}

const command token_command = {
	.name = "token",
	.run = run,
	.takes = TAKES_KEY | TAKES(OPT_OUTPUT) | TAKES(OPT_FROM) | TAKES(OPT_TO) | TAKES(OPT_EXPECT),
	.operand = NO_OPERAND,
	.synopsis = "-k FILE [-o OUT] [OPTION]...",
	.summary = "Write a token, which moves values to a new key",
	.details = "The token leads to the newest key of the file, unless you give --to. Delete the "
			   "token after use: together with the new key, the token opens old backups. "
			   "Whoever has a token of an authenticated keyring can forge values.",
	.example = "ue token -k pii.key -o rotation.token",
};
