/* Encrypting anew: the frame gets a new secret and new blocks, and a tag goes along. */
#include "decrypt.h"
#include "encrypt.h"
#include "search.h"
#include "tag.h"

/* Without the check, a server could put a label on a guess, and be handed the guess's tag. */
static ue_result
carry_tag(ue_tag_info *tag, const ue_secret_key *from, const ue_secret_key *to, ue_bytes value)
{
	ue_tag_info old = *tag;
	ue_tag_verdict verdict;

	if (from->chain.length == 0)
		return UE_OK;
	if (chain_extends(to->chain, from->chain))
		return chain_move_tag(tag->tag, chain_after(to->chain, from->chain));
	if (to->chain.length == 0)
		return FAIL(UE_ERR_TAG, "the value has a tag, and %s is not searchable",
					ue_key_to_text(&to->name).phrase);
	TRY(judge_tag(&verdict, &old, from, value));
	if (verdict != UE_TAG_RIGHT)
		return FAIL(UE_ERR_TAG, "the value's tag %s, so it gets none under another chain",
					verdict == UE_TAG_WRONG ? "is wrong" : "is too new for this Unicode to check");
	return make_tag(tag, to, label_of(&old), value);
}

static ue_result
choose_tag(ue_tag_info *tag, const ue_keyset *keys, const ue_key_name *target,
		   const ue_bytes *new_label, ue_bytes ciphertext, const frame *f)
{
	const ue_secret_key *to = ue_keyset_find(keys, target);
	ue_bytes content;
	ue_info value;

	TRY(frame_content(&content, f));
	if (new_label != NULL)
	{
		TRY(find_searchable(&to, keys, target));
		return make_tag(tag, to, *new_label, content);
	}
	TRY(ue_inspect(&value, UE_KIND_CIPHERTEXT, ciphertext));
	TRY(ue_inspect_tag(tag, ciphertext));
	if (tag->label[0] == 0)
		return UE_OK;
	if (to == NULL)
		return FAIL(UE_ERR_TAG,
					"the value has a tag, which cannot go to %s without that secret key",
					ue_key_to_text(target).phrase);
	return carry_tag(tag, ue_keyset_find(keys, &value.key), to, content);
}

/* Before decrypting, which would answer whoever wrote a value without a MAC. */
static ue_result
check_change_of_mac(const ue_keyset *keys, const ue_encryptor *encryptor, ue_bytes ciphertext)
{
	const ue_key_name *to = encryptor_key(encryptor);
	ue_info value;

	TRY(ue_inspect(&value, UE_KIND_CIPHERTEXT, ciphertext));

	bool has_mac = ue_authenticates(value.key.suite);

	/* Decrypting says "wrong key" then, which invites no one to vouch for a stripped value. */
	if (ue_keyset_find(keys, &value.key) == NULL)
		return UE_OK;
	if (!has_mac && ue_authenticates(to->suite) && !encryptor_vouches(encryptor))
		return FAIL(UE_ERR_NOT_AUTHENTIC,
					"the value is under epoch %u, which has no MAC, so anyone may have written it",
					value.key.epoch);
	if (has_mac && !ue_authenticates(to->suite) && ue_same_keyring(&value.key, to))
		return FAIL(UE_ERR_ARGUMENT, "the value has a MAC, and would lose it under %s",
					ue_key_to_text(to).phrase);
	return UE_OK;
}

static ue_result
reencrypt(ue_buffer *fresh, ue_decryptor *decryptor, ue_encryptor *encryptor,
		  const ue_bytes *new_label, ue_bytes ciphertext)
{
	ue_tag_info tag;
	frame f;

	*fresh = (ue_buffer){0};
	TRY(check_change_of_mac(decryptor_keys(decryptor), encryptor, ciphertext));

	ue_result result = decrypt_frame(&f, decryptor, ciphertext);

	if (result == UE_OK)
		result = choose_tag(&tag, decryptor_keys(decryptor), encryptor_key(encryptor), new_label,
							ciphertext, &f);
	if (result == UE_OK)
		result = encrypt_frame_with_tag(fresh, encryptor, &f, &tag);
	ue_wipe(&tag, sizeof tag);
	ue_buffer_free(&f.bytes);
	return result;
}

ue_result
ue_reencrypt(ue_buffer *fresh, ue_decryptor *decryptor, ue_encryptor *encryptor,
			 ue_bytes ciphertext)
{
	return reencrypt(fresh, decryptor, encryptor, NULL, ciphertext);
}

ue_result
ue_reencrypt_searchable(ue_buffer *fresh, ue_decryptor *decryptor, ue_encryptor *encryptor,
						ue_bytes label, ue_bytes ciphertext)
{
	return reencrypt(fresh, decryptor, encryptor, &label, ciphertext);
}
