/* What an application asks of its key file: its keys, and the one to write under. */
#include "keyset.h"
#include "text.h"

static ue_result
read_lone_key(ue_key_file *file, ue_bytes text)
{
	ue_info info;

	TRY(ue_from_text(&file->lone_key, UE_KIND_PUBLIC_KEY, text));
	TRY(buffer_keep_if_ok(&file->lone_key,
						  ue_inspect(&info, UE_KIND_PUBLIC_KEY, ue_view(file->lone_key))));
	file->lone_name = info.key;
	return UE_OK;
}

ue_result
ue_key_file_parse(ue_key_file *file, ue_bytes content)
{
	ue_buffer text;

	*file = (ue_key_file){0};
	if (content.size > UE_MAX_KEYSET_TEXT_BYTES)
		return FAIL(UE_ERR_TOO_LARGE, "a key file has at most %zu bytes", UE_MAX_KEYSET_TEXT_BYTES);
	TRY(ue_file_text(&text, content));

	ue_kind kind = first_kind_in(ue_view(text));
	ue_result result = kind == UE_KIND_PUBLIC_KEY || kind == UE_KIND_WRITER_KEY
						   ? read_lone_key(file, ue_view(text))
						   : ue_keyset_parse(&file->keys, ue_view(text));

	ue_buffer_free(&text);
	return result;
}

static ue_result
newest_allowed(const ue_key_name **name, const ue_key_file *file, const ue_writer *writer)
{
	const ue_secret_key *key;

	if (file->keys == NULL)
	{
		*name = &file->lone_name;
		return writer_may_use(writer, *name, false) ? UE_OK : fail_without_allowed_key(writer);
	}
	/* Even a staged one counts, since whoever publishes must not choose among keyrings. */
	TRY(keyset_check_one_keyring(file->keys));
	TRY(keyset_newest_for(&key, file->keys, writer));
	*name = ue_secret_key_name(key);
	return UE_OK;
}

ue_result
ue_choose_key(ue_writer *writer, const ue_key_file *file)
{
	const ue_key_name *key;

	TRY(newest_allowed(&key, file, writer));
	if (key->epoch < writer->min_epoch)
		return FAIL(
			UE_ERR_ARGUMENT,
			"the newest key that is %s has epoch %u, but writing needs epoch %u or later: "
			"%s",
			writer->published != NULL ? "published" : "not staged", key->epoch, writer->min_epoch,
			file->keys != NULL ? "publish that key, or bring the key file up to date"
							   : "replace the file with the output of \"ue pubkey --writer\"");
	TRY(check_mac_is_kept(&writer->key, key));
	writer->key = *key;
	writer->min_epoch = key->epoch;
	return UE_OK;
}
