#include <stdio.h>
#include <string.h>

#include "tagging.h"

#define HOW_TO_OPT_IN "run \"ue next --search\" on the key file, and then \"ue rotate\""

static const ue_secret_key *
key_with_longest_chain(const keyfile *file)
{
	const ue_secret_key *longest = ue_keyset_at(file->keys, 0);

	for (size_t i = 1; i < ue_keyset_count(file->keys); i++)
		if (ue_chain_length(ue_keyset_at(file->keys, i)) > ue_chain_length(longest))
			longest = ue_keyset_at(file->keys, i);
	return longest;
}

size_t
longest_chain(const keyfile *file)
{
	return ue_chain_length(key_with_longest_chain(file));
}

bool
chains_diverge(const keyfile *file)
{
	const ue_secret_key *longest = key_with_longest_chain(file);

	for (size_t i = 0; i < ue_keyset_count(file->keys); i++)
		if (!ue_tags_carry_over(ue_keyset_at(file->keys, i), longest))
			return true;
	return false;
}

void
require_label(const keyfile *file, const char *label)
{
	handles *tags = handles_new();

	if (longest_chain(file) == 0)
		die("no key in %s is searchable\nhint: " HOW_TO_OPT_IN, file->name);

	ue_result result = ue_tags(&tags->buffer, file->keys, string_bytes(label), (ue_bytes){0});

	if (result == UE_ERR_ARGUMENT)
		die_of_usage("--search: %s", ue_error_message());
	check(result, NULL);
	memory_free(tags);
}

void
check_lone_label(const options *given)
{
	if (strchr(option_for_lone_column(given, OPT_LABEL), '=') != NULL)
		warn_user("the label includes the \"=\"\n"
				  "hint: COLUMN=LABEL is only for a column that --csv or --column names");
}

void
require_searchable(const keyfile *file, const ue_secret_key *key)
{
	if (ue_chain_length(key) == 0)
		die("values are written under epoch %u, which is not searchable\nhint: %s",
			ue_secret_key_name(key)->epoch,
			ue_chain_length(ue_keyset_at(file->keys, ue_keyset_count(file->keys) - 1)) > 0
				? "first go to the newest key, with \"ue rotate --resume\""
				: HOW_TO_OPT_IN);
}

void
require_tags_to_change(const keyfile *file)
{
	if (longest_chain(file) == 0)
		die("no key in %s is searchable, so there are no tags to change\nhint: leave --new-tags "
			"out",
			file->name);
}

void
explain_chain(const ue_secret_key *added, size_t chain_before, bool step_was_asked_for)
{
	if (ue_chain_length(added) == chain_before)
		return;
	if (chain_before == 0)
	{
		note("The new key is searchable. Upgrade every reader, standby and subscriber that "
			 "still has ue 1.0, since that version refuses this key file, and every tagged "
			 "value.");
		return;
	}
	if (!step_was_asked_for)
		note("The file has keys whose tags diverge, since two copies of the file each changed "
			 "the tags.");
	explain_new_tags();
}

void
explain_new_tags(void)
{
	note("The new key has new tags. Until the earlier keys are retired, unique indexes and "
		 "joins cannot match an old tag with a new one.");
}

ue_result
encrypt_with_label(ue_buffer *ciphertext, ue_encryptor *encryptor, const ue_keyset *keys,
				   const char *label, ue_bytes value, ue_bytes context, ue_mode mode)
{
	if (label == NULL)
		return ue_encrypt(ciphertext, encryptor, value, context, mode);
	return ue_encrypt_searchable(ciphertext, encryptor, keys, string_bytes(label), value, context,
								 mode);
}

bool
label_folds(const char *label)
{
	return label != NULL && strchr(label, ':') != NULL;
}

const char *
tag_text(const uint8_t tag[UE_TAG_BYTES])
{
	char digits[2 * UE_TAG_BYTES + 1];

	for (size_t i = 0; i < UE_TAG_BYTES; i++)
		(void) snprintf(digits + 2 * i, sizeof "ff", "%02x", tag[i]);
	return format_text(UE_TAG_PREFIX "%s", digits);
}
