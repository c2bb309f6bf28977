/* Dec: the blocks give the frame back, and the frame gives the value. */
#include "block.h"
#include "encrypt.h"

/* A column is under two keys during a rotation, and a row may hold several keyrings. */
#define KEPT_MATRICES 8

struct ue_decryptor
{
	const ue_keyset *keys;
	const ue_secret_key *key_of[KEPT_MATRICES];
	secret_matrix kept[KEPT_MATRICES];
	size_t next_replaced;
};

ue_result
ue_decryptor_new(ue_decryptor **decryptor, const ue_keyset *keys)
{
	*decryptor = allocate_zeroed(sizeof **decryptor);
	if (*decryptor == NULL)
		return OUT_OF_MEMORY();
	(*decryptor)->keys = keys;
	return UE_OK;
}

void
ue_decryptor_free(ue_decryptor *decryptor)
{
	for (size_t i = 0; decryptor != NULL && i < KEPT_MATRICES; i++)
		release(decryptor->kept[i].entries);
	release(decryptor);
}

static ue_result
fail_wrong_key(const ue_keyset *keys, const ue_key_name *needed)
{
	size_t count = ue_keyset_count(keys);
	ue_key_label last = ue_label(&ue_keyset_at(keys, count - 1)->name);

	if (count == 1)
		return FAIL(UE_ERR_WRONG_KEY, "wrong key: the value is under %s, not under %s",
					ue_label(needed).phrase, last.phrase);
	return FAIL(UE_ERR_WRONG_KEY,
				"wrong key: the value is under %s, which is none of the %zu keys up to %s",
				ue_label(needed).phrase, count, last.phrase);
}

/* Expands only as many columns of S as the value needs. */
static ue_result
matrix_for(const secret_matrix **s, ue_decryptor *decryptor, const ue_info *value)
{
	const ue_secret_key *key = ue_keyset_find(decryptor->keys, &value->key);
	size_t columns = block_columns(value, 0);
	size_t slot = 0;

	if (key == NULL)
		return fail_wrong_key(decryptor->keys, &value->key);
	while (slot < KEPT_MATRICES && decryptor->key_of[slot] != key)
		slot++;
	if (slot == KEPT_MATRICES)
		slot = decryptor->next_replaced++ % KEPT_MATRICES;
	if (decryptor->key_of[slot] != key || decryptor->kept[slot].columns < columns)
	{
		decryptor->key_of[slot] = NULL;
		release(decryptor->kept[slot].entries);
		TRY(secret_matrix_expand(&decryptor->kept[slot], key, columns));
		decryptor->key_of[slot] = key;
	}
	*s = &decryptor->kept[slot];
	return UE_OK;
}

/* The caller frees the frame, even on failure. */
static ue_result
decrypt_frame(frame *f, ue_decryptor *decryptor, ue_bytes ciphertext)
{
	const uint8_t *stored = ciphertext.data;
	const secret_matrix *s = NULL;
	ue_info value;

	*f = (frame){0};
	TRY(inspect_whole(&value, UE_KIND_CIPHERTEXT, ciphertext));
	TRY(matrix_for(&s, decryptor, &value));
	f->mode = value.mode;
	f->padded_size = value.padded_size;
	TRY(buffer_allocate(&f->bytes, frame_size(value.padded_size)));
	for (size_t b = 0; b < block_count(&value); b++)
	{
		TRY(poll_cancel());
		block_decrypt(f->bytes.data + b * BLOCK_PAYLOAD, stored + block_offset(value.key.suite, b),
					  s, block_columns(&value, b));
	}
	memcpy(f->bytes.data + payload_size(&value), stored + ciphertext.size - tail_size(&value),
		   tail_size(&value));
	return frame_open(f);
}

ue_result
ue_decrypt(ue_buffer *value, ue_decryptor *decryptor, ue_bytes ciphertext, ue_bytes context)
{
	frame f;
	ue_bytes found;
	ue_result result = decrypt_frame(&f, decryptor, ciphertext);

	*value = (ue_buffer){0};
	if (result == UE_OK)
		result = frame_value(&found, &f, context);
	if (result == UE_OK)
		result = buffer_allocate(value, found.size);
	if (result == UE_OK)
		memcpy(value->data, found.data, found.size);
	ue_buffer_free(&f.bytes);
	return result;
}

ue_result
ue_verify(ue_decryptor *decryptor, ue_bytes ciphertext)
{
	frame f;
	ue_result result = decrypt_frame(&f, decryptor, ciphertext);

	ue_buffer_free(&f.bytes);
	return result;
}

ue_result
ue_reencrypt(ue_buffer *fresh, ue_decryptor *decryptor, ue_encryptor *encryptor,
			 ue_bytes ciphertext)
{
	frame f;
	ue_result result = decrypt_frame(&f, decryptor, ciphertext);

	*fresh = (ue_buffer){0};
	if (result == UE_OK)
		result = encrypt_frame(fresh, encryptor, &f);
	ue_buffer_free(&f.bytes);
	return result;
}
