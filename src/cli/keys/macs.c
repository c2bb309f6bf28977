#include "macs.h"

bool
has_authenticated_key(const keyfile *file)
{
	for (size_t i = 0; i < ue_keyset_count(file->keys); i++)
		if (key_authenticates(ue_keyset_at(file->keys, i)))
			return true;
	return false;
}

void
warn_of_first_mac(void)
{
	warn_user("the public key of an authenticated key cannot encrypt, so publishing it breaks "
			  "ue_encrypt(ue_current_key(...)) at once\n"
			  "A writer that has only a public key breaks when you retire that key.\n"
			  "hint: give each writer the key file, or the key from \"ue pubkey --writer\"; every "
			  "reader and writer needs ue 1.2 or later");
}

bool
warn_of_keys_without_mac(const keyfile *file)
{
	/* A key set is in the order of its keyrings. */
	for (size_t i = 1; i < ue_keyset_count(file->keys); i++)
	{
		const ue_key_name *before = key_name_at(file->keys, i - 1);
		const ue_key_name *key = key_name_at(file->keys, i);

		if (!ue_same_keyring(before, key) ||
			ue_authenticates(before->suite) == ue_authenticates(key->suite))
			continue;
		warn_user(
			"%s still has a key without a MAC, so a reader with these keys accepts forged "
			"values\n"
			"hint: %s",
			file->name,
			file->is_several_files
				? "give no reader these files together"
				: "after the rotation, run \"ue retire\" with --archive, and give every reader "
				  "the key file again");
		return true;
	}
	return false;
}

void
warn_of_tenants_without_mac(const tenant_list *all)
{
	FOR_EACH_TENANT (t, all)
		if (warn_of_keys_without_mac(&t->file))
			return;
}
