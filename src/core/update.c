/* Update: a value gets a new header, tag and MAC here, and new blocks from its family. */
#include "mac.h"
#include "tag.h"
#include "token.h"

struct ue_updater
{
	const ue_token *token;
	void *workspace;
	authenticator old_mac;
	authenticator new_mac;
	atomic_bool in_use;
};

ue_result
ue_updater_new(ue_updater **updater, const ue_token *token)
{
	*updater = allocate_zeroed(sizeof **updater);
	if (*updater == NULL)
		return OUT_OF_MEMORY();
	(*updater)->token = token;
	(*updater)->old_mac.key = token->old_mac_key;
	(*updater)->new_mac.key = token->new_mac_key;
	borrow(&token->borrowers);
	return UE_OK;
}

void
ue_updater_free(ue_updater *updater)
{
	if (updater == NULL)
		return;
	family_of(updater->token->info.key.suite)->free_workspace(updater->workspace);
	authenticator_close(&updater->old_mac);
	authenticator_close(&updater->new_mac);
	ue_token_free((ue_token *) updater->token);
	release(updater);
}

static uint64_t
added_noise(const ue_info *token)
{
	return family_of(token->key.suite)->update_noise(token->token_type, token_suites(token));
}

static ue_result
check_key(bool *needed, const ue_info *token, const ue_info *value)
{
	if (ue_same_key(&value->key, &token->key) ||
		(ue_same_keyring(&value->key, &token->key) && value->key.epoch > token->key.epoch))
		return UE_OK;
	if (!ue_same_key(&value->key, &token->old_key))
		return FAIL(UE_ERR_WRONG_KEY,
					"wrong token: the value is under %s, but the token starts from %s",
					ue_key_to_text(&value->key).phrase, ue_key_to_text(&token->old_key).phrase);
	*needed = true;
	return UE_OK;
}

static ue_result
check_tag_and_budget(const ue_token *token, const layout *old)
{
	const ue_info *value = &old->info;

	if (old->tag_size > 0 && token->tags == TAG_IS_REFUSED)
		return FAIL(
			UE_ERR_TAG, "the value has a tag, which %s",
			token->info.token_type == UE_TOKEN_PUBLIC
				? "a public token cannot carry"
				: "this token cannot carry: its new key's chain does not go on from the old one's");
	/* The header's variance is at most the limit, so this cannot wrap. */
	if (added_noise(&token->info) > family_of(value->key.suite)->variance_limit - value->variance)
		return FAIL(UE_ERR_BUDGET,
					"the value's noise budget is spent: another update could make it unreadable");
	return UE_OK;
}

ue_result
ue_update_needed(bool *needed, const ue_token *token, ue_bytes head)
{
	bool is_under_old_key = false;
	layout value;

	*needed = false;
	TRY(read_header(&value, UE_KIND_CIPHERTEXT, head));
	TRY(check_key(&is_under_old_key, &token->info, &value.info));
	if (is_under_old_key)
		TRY(check_tag_and_budget(token, &value));
	*needed = is_under_old_key;
	return UE_OK;
}

static ue_result
move_tag(uint8_t *updated, const ue_token *token, ue_bytes ciphertext)
{
	ue_tag_info tag;

	TRY(tag_read(&tag, ciphertext));
	TRY(chain_move_tag(tag.tag, token->steps));
	tag_write(updated, &tag);
	return UE_OK;
}

/* Writes all but the new blocks and MAC.  The job stays empty if the value does not change. */
static ue_result
start_value(ue_buffer *out, update_job *job, layout *l, ue_updater *updater, ue_bytes ciphertext)
{
	const ue_token *token = updater->token;
	const uint8_t *stored = ciphertext.data;
	bool needed = false;
	layout old;

	*job = (update_job){0};
	TRY(read_whole(&old, UE_KIND_CIPHERTEXT, ciphertext));
	TRY(check_key(&needed, &token->info, &old.info));
	if (!needed)
	{
		TRY(buffer_allocate(out, ciphertext.size));
		memcpy(out->data, stored, ciphertext.size);
		return UE_OK;
	}
	TRY(mac_check(stored, &old, &updater->old_mac));
	TRY(check_tag_and_budget(token, &old));

	ue_info value = old.info;

	value.key = token->info.key;
	value.variance += added_noise(&token->info);
	*l = value_layout(&value, old.tag_size);
	TRY(buffer_allocate(out, l->info.size));
	write_header(out->data, l);
	if (l->tag_size > 0)
		TRY(move_tag(out->data, token, ciphertext));
	memcpy(out->data + l->tail_at, stored + old.tail_at, l->tail_size);
	*job =
		(update_job){ciphertext, stored + old.blocks_at, out->data + l->blocks_at, l->payload_size};
	return UE_OK;
}

static ue_result
update_values(ue_buffer *updated, ue_updater *updater, const ue_bytes *ciphertexts, size_t count,
			  const ue_bytes *seed)
{
	const ue_token *token = updater->token;
	update_job *jobs = allocate(count * sizeof *jobs);
	layout *layouts = allocate(count * sizeof *layouts);
	update_batch batch = {jobs, 0, &token->info, token->digest, seed};
	ue_result result = jobs == NULL || layouts == NULL ? OUT_OF_MEMORY() : UE_OK;

	for (size_t i = 0; i < count && result == UE_OK; i++)
	{
		result = start_value(&updated[i], &jobs[batch.count], &layouts[batch.count], updater,
							 ciphertexts[i]);
		batch.count += jobs[batch.count].payload_size > 0;
	}
	if (result == UE_OK && batch.count > 0)
		result = family_of(token->info.key.suite)
					 ->update(&updater->workspace, token->matrices.data, &batch);
	/* A value that stays as it is has not been checked.  It has no job, and so gets no MAC. */
	for (size_t i = 0; i < batch.count && result == UE_OK; i++)
		result = mac_write(jobs[i].to - layouts[i].blocks_at, &layouts[i], &updater->new_mac);
	release(layouts);
	release(jobs);
	return result;
}

static ue_result
update_all(ue_buffer *updated, ue_updater *updater, const ue_bytes *ciphertexts, size_t count,
		   const ue_bytes *seed)
{
	for (size_t i = 0; i < count; i++)
		updated[i] = (ue_buffer){0};
	if (seed != NULL && seed->size < UE_MIN_SEED_BYTES)
		return FAIL(UE_ERR_ARGUMENT, "the seed has %zu bytes, and needs at least %d", seed->size,
					UE_MIN_SEED_BYTES);
	TRY(start_using(&updater->in_use, "updater"));

	ue_result result = update_values(updated, updater, ciphertexts, count, seed);

	for (size_t i = 0; i < count && result != UE_OK; i++)
		ue_buffer_free(&updated[i]);
	return stop_using(&updater->in_use, result);
}

ue_result
ue_update_many(ue_buffer *updated, ue_updater *updater, const ue_bytes *ciphertexts, size_t count)
{
	return update_all(updated, updater, ciphertexts, count, NULL);
}

ue_result
ue_update(ue_buffer *updated, ue_updater *updater, ue_bytes ciphertext)
{
	return update_all(updated, updater, &ciphertext, 1, NULL);
}

ue_result
ue_update_many_seeded(ue_buffer *updated, ue_updater *updater, const ue_bytes *ciphertexts,
					  size_t count, ue_bytes seed)
{
	return update_all(updated, updater, ciphertexts, count, &seed);
}

ue_result
ue_update_seeded(ue_buffer *updated, ue_updater *updater, ue_bytes ciphertext, ue_bytes seed)
{
	return ue_update_many_seeded(updated, updater, &ciphertext, 1, seed);
}
