#include "search.h"
#include "decrypt.h"
#include "encrypt.h"
#include "tag.h"
#include "term.h"

ue_result
find_searchable(const ue_secret_key **key, const ue_keyset *keys, const ue_key_name *name)
{
	*key = ue_keyset_find(keys, name);
	if (*key == NULL)
		return FAIL(UE_ERR_WRONG_KEY, "wrong key: a tag under %s needs that secret key",
					ue_key_to_text(name).phrase);
	if ((*key)->chain.length == 0)
		return FAIL(UE_ERR_ARGUMENT, "%s is not searchable", ue_key_to_text(name).phrase);
	return UE_OK;
}

ue_result
make_tag(ue_tag_info *tag, const ue_secret_key *key, ue_bytes label, ue_bytes value)
{
	term t;
	ue_result result = term_of(&t, label, value);

	*tag = (ue_tag_info){0};
	if (result == UE_OK)
	{
		memcpy(tag->label, label.data, label.size);
		result = chain_tag(tag->tag, key->chain, label, t.bytes);
	}
	ue_buffer_free(&t.folded);
	return result;
}

ue_result
judge_tag(ue_tag_verdict *verdict, const ue_tag_info *tag, const ue_secret_key *key, ue_bytes value)
{
	uint8_t right[UE_TAG_BYTES];
	term t;
	ue_result result = term_of(&t, label_of(tag), value);
	bool has_tag = result == UE_OK && key->chain.length > 0;

	*verdict = t.is_too_new && key->chain.length > 0 ? UE_TAG_UNCHECKED : UE_TAG_WRONG;
	if (has_tag)
		result = chain_tag(right, key->chain, label_of(tag), t.bytes);
	if (has_tag && result == UE_OK && secrets_equal(right, tag->tag, UE_TAG_BYTES))
		*verdict = UE_TAG_RIGHT;
	ue_wipe(right, sizeof right);
	ue_buffer_free(&t.folded);
	/* No tag is right for a value that the label does not take. */
	return result == UE_ERR_ARGUMENT || result == UE_ERR_TOO_LARGE ? UE_OK : result;
}

ue_result
encrypt_frame_with_tag(ue_buffer *ciphertext, ue_encryptor *encryptor, frame *f,
					   const ue_tag_info *tag)
{
	ue_buffer untagged;

	if (tag->label[0] == 0)
		return encrypt_frame(ciphertext, encryptor, f);
	TRY(encrypt_frame(&untagged, encryptor, f));

	ue_result result = copy_with_tag(ciphertext, ue_view(untagged), tag);

	ue_buffer_free(&untagged);
	return result;
}

ue_result
ue_encrypt_searchable(ue_buffer *ciphertext, ue_encryptor *encryptor, const ue_keyset *keys,
					  ue_bytes label, ue_bytes value, ue_bytes context, ue_mode mode)
{
	const ue_secret_key *key;
	ue_tag_info tag;
	frame f;

	*ciphertext = (ue_buffer){0};
	TRY(find_searchable(&key, keys, encryptor_key(encryptor)));

	ue_result result = frame_build(&f, value, context, mode);

	if (result == UE_OK)
		result = make_tag(&tag, key, label, value);
	if (result == UE_OK)
		result = encrypt_frame_with_tag(ciphertext, encryptor, &f, &tag);
	ue_wipe(&tag, sizeof tag);
	ue_buffer_free(&f.bytes);
	return result;
}

static void
add_if_new(ue_buffer *tags, const uint8_t tag[UE_TAG_BYTES])
{
	for (size_t at = 0; at < tags->size; at += UE_TAG_BYTES)
		if (memcmp(tags->data + at, tag, UE_TAG_BYTES) == 0)
			return;
	memcpy(tags->data + tags->size, tag, UE_TAG_BYTES);
	tags->size += UE_TAG_BYTES;
}

/* Keys are in the order of their epochs, so most chains go on from the one before. */
static ue_result
list_tags(ue_buffer *tags, const ue_keyset *keys, ue_bytes label, ue_bytes folded)
{
	uint8_t tag[UE_TAG_BYTES];
	chain before = {0};

	TRY(buffer_allocate(tags, ue_keyset_count(keys) * UE_TAG_BYTES));
	tags->size = 0;
	for (size_t i = 0; i < ue_keyset_count(keys); i++)
	{
		chain c = ue_keyset_at(keys, i)->chain;

		if (c.length == 0)
			continue;
		TRY(poll_cancel());
		TRY(before.length > 0 && chain_extends(c, before)
				? chain_move_tag(tag, chain_after(c, before))
				: chain_tag(tag, c, label, folded));
		/* A lookup shows it to the server. */
		DECLASSIFY(tag, sizeof tag);
		add_if_new(tags, tag);
		before = c;
	}
	tags->data[tags->size] = 0;
	return tags->size > 0 ? UE_OK : FAIL(UE_ERR_ARGUMENT, "none of the keys is searchable");
}

ue_result
ue_tags(ue_buffer *tags, const ue_keyset *keys, ue_bytes label, ue_bytes value)
{
	term t;
	ue_result result = term_of(&t, label, value);

	*tags = (ue_buffer){0};
	if (result == UE_OK)
		result = list_tags(tags, keys, label, t.bytes);
	ue_buffer_free(&t.folded);
	return buffer_keep_if_ok(tags, result);
}

static ue_result
judge_frame(ue_tag_verdict *verdict, const frame *f, const ue_keyset *keys, ue_bytes ciphertext)
{
	ue_tag_info tag;
	ue_bytes content;
	layout value;

	TRY(read_header(&value, UE_KIND_CIPHERTEXT, ciphertext));
	if (value.tag_size == 0)
		return UE_OK;
	TRY(frame_content(&content, f));
	*verdict = UE_TAG_WRONG;
	return tag_read(&tag, ciphertext) == UE_OK
			   ? judge_tag(verdict, &tag, ue_keyset_find(keys, &value.info.key), content)
			   : UE_OK;
}

ue_result
ue_verify_tag(ue_tag_verdict *verdict, ue_decryptor *decryptor, ue_bytes ciphertext)
{
	ue_tag_verdict found = UE_TAG_NONE;
	frame f;
	ue_result result = decrypt_frame(&f, decryptor, ciphertext);

	if (result == UE_OK)
		result = judge_frame(&found, &f, decryptor_keys(decryptor), ciphertext);
	*verdict = result == UE_OK ? found : UE_TAG_NONE;
	ue_buffer_free(&f.bytes);
	return result;
}
