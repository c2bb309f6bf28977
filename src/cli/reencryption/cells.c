/* What becomes of each value. */
#include <string.h>

#include "keys/macs.h"
#include "reencryption.h"

#define PREFIX "ue-ciphertext:"

/* Each of these says nothing of the value, and so costs only its row. */
static const char *
why_it_cannot_move(const tenant *to, const ue_info *header, ue_bytes value)
{
	if (ue_same_keyring(&header->key, ue_secret_key_name(to->current)))
		return NULL;
	if (ue_authenticates(header->key.suite) && !key_authenticates(to->current))
		return "the value has a MAC, and its tenant's key is not authenticated";
	if (ue_has_tag(value) && ue_chain_length(to->current) == 0)
		return "the value has a tag, and its tenant's key is not searchable";
	return NULL;
}

static const char *
why_it_failed(reencryption *job, ue_result result, const tenant *to)
{
	/* A forged header names a wrong key.  So does the value of a tenant that has no file. */
	job->sweep->refusal_is_harmless =
		result == UE_ERR_NOT_AUTHENTIC || (result == UE_ERR_WRONG_KEY && to != NULL &&
										   (key_authenticates(to->current) || !to->is_lone));
	if (job->sweep->refusal_is_harmless)
		return ue_error_message();
	if (result == UE_ERR_ARGUMENT || result == UE_ERR_TOO_LARGE)
		return format_text("%s\nhint: change that value, and go on with --resume; or give a "
						   "label without :casefold",
						   ue_error_message());
	return failure_of(result);
}

/* Leaves the new value's text form in place of the old value. */
static const char *
encrypt_anew(reencryption *job, handles *value, const ue_info *header, tenant *to)
{
	ue_bytes old = ue_view(value->buffer);
	const char *obstacle = why_it_cannot_move(to, header, old);

	job->sweep->refusal_is_harmless = obstacle != NULL;
	if (obstacle != NULL)
		return obstacle;

	ue_decryptor *decryptor = job->keys.reading->decryptor;
	ue_encryptor *encryptor = encryptor_of(&job->keys, to);
	handles *fresh = handles_new();
	ue_result result = job->label != NULL
						   ? ue_reencrypt_searchable(&fresh->buffer, decryptor, encryptor,
													 string_bytes(job->label), old)
						   : ue_reencrypt(&fresh->buffer, decryptor, encryptor, old);

	ue_buffer_free(&value->buffer);
	job->met_value_without_mac |=
		result == UE_ERR_NOT_AUTHENTIC && !ue_authenticates(header->key.suite);
	if (result == UE_OK)
		result = ue_to_text(&value->buffer, ue_view(fresh->buffer));
	memory_free(fresh);
	return why_it_failed(job, result, to);
}

/* NULL if the value stays as it is. */
static tenant *
target_for(const reencryption *job, const fetched_row *row, const ue_key_name *key)
{
	tenant *t = job->keys.tenant_column.name != NULL ? tenant_of_row(&job->keys, row->tenant)
													 : tenant_of_keyring(&job->keys, key);
	const ue_key_name *current = t != NULL ? ue_secret_key_name(t->current) : NULL;

	return current != NULL && (!ue_same_keyring(key, current) || key->epoch <= current->epoch)
			   ? t
			   : NULL;
}

static const char *
append_anew(reencryption *job, const fetched_row *row, ue_bytes form)
{
	handles *value = handles_new();
	ue_info header = {0};
	ue_result result = ue_from_text(&value->buffer, UE_KIND_CIPHERTEXT, form);

	if (result == UE_OK)
		result = ue_inspect(&header, UE_KIND_CIPHERTEXT, ue_view(value->buffer));

	tenant *to = result == UE_OK ? target_for(job, row, &header.key) : NULL;
	const char *problem =
		to != NULL ? encrypt_anew(job, value, &header, to) : why_it_failed(job, result, NULL);

	form = to != NULL ? ue_view(value->buffer) : form;
	text_append(&job->cell, form.data, form.size);
	memory_free(value);
	return problem;
}

/* It works on the cell's text, so that an array keeps its shape. */
const char *
convert_cell(ue_bytes *result, const fetched_row *row, void *argument)
{
	reencryption *job = argument;
	const char *rest = row->value.data;

	text_clear(&job->cell);
	for (const char *value; (value = strstr(rest, PREFIX)) != NULL;)
	{
		text_append(&job->cell, rest, (size_t) (value - rest));
		rest = value + strcspn(value, ",}");

		const char *problem = append_anew(job, row, (ue_bytes){value, (size_t) (rest - value)});

		if (problem != NULL)
			return problem;
	}
	text_append_string(&job->cell, rest);
	*result = text_bytes(job->cell);
	return NULL;
}
