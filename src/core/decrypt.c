/* Dec: the blocks give the frame back, and the frame gives the value. */
#include "decrypt.h"
#include "lwe/block.h"
#include "keyset.h"
#include "sharing.h"

/* A table of tenants has a key for each.  This holds a hundred whole matrices at ue128. */
#define KEPT_BYTES ((size_t) 64 << 20)

struct ue_decryptor
{
	const ue_keyset *keys;
	size_t count;
	size_t kept_bytes;
	atomic_bool in_use;
	/* For each key, in the set's order, as many columns of S as have been needed. */
	secret_matrix kept[];
};

ue_result
ue_decryptor_new(ue_decryptor **decryptor, const ue_keyset *keys)
{
	size_t count = ue_keyset_count(keys);

	*decryptor = allocate_zeroed(sizeof **decryptor + count * sizeof(secret_matrix));
	if (*decryptor == NULL)
		return OUT_OF_MEMORY();
	(*decryptor)->keys = keys;
	(*decryptor)->count = count;
	keyset_borrow(keys);
	return UE_OK;
}

static void
forget(ue_decryptor *decryptor, secret_matrix *s)
{
	decryptor->kept_bytes -= s->n * s->columns;
	release(s->entries);
	*s = (secret_matrix){0};
}

void
ue_decryptor_free(ue_decryptor *decryptor)
{
	if (decryptor == NULL)
		return;
	for (size_t i = 0; i < decryptor->count; i++)
		release(decryptor->kept[i].entries);
	ue_keyset_free((ue_keyset *) decryptor->keys);
	release(decryptor);
}

static ue_result
fail_wrong_key(const ue_keyset *keys, const ue_key_name *needed)
{
	size_t count = ue_keyset_count(keys);
	ue_key_text last = ue_key_to_text(&ue_keyset_at(keys, count - 1)->name);

	if (count == 1)
		return FAIL(UE_ERR_WRONG_KEY, "wrong key: the value is under %s, not under %s",
					ue_key_to_text(needed).phrase, last.phrase);
	return FAIL(UE_ERR_WRONG_KEY,
				"wrong key: the value is under %s, which is none of the %zu keys up to %s",
				ue_key_to_text(needed).phrase, count, last.phrase);
}

/* Dropping the key before, not the one unused for longest, keeps most of a cycle that is too long.
 */
static ue_result
expand(ue_decryptor *decryptor, size_t index, size_t columns)
{
	secret_matrix *s = &decryptor->kept[index];

	forget(decryptor, s);

	ue_result result = secret_matrix_expand(s, ue_keyset_at(decryptor->keys, index), columns);

	decryptor->kept_bytes += s->n * s->columns;
	if (result != UE_OK)
		forget(decryptor, s);
	while (decryptor->kept_bytes > KEPT_BYTES)
	{
		index = (index == 0 ? decryptor->count : index) - 1;
		forget(decryptor, &decryptor->kept[index]);
	}
	return result;
}

static ue_result
matrix_for(const secret_matrix **s, ue_decryptor *decryptor, const ue_info *value)
{
	size_t index = keyset_index(decryptor->keys, &value->key);
	size_t columns = block_columns(value, 0);

	if (index == decryptor->count)
		return fail_wrong_key(decryptor->keys, &value->key);
	*s = &decryptor->kept[index];
	return (*s)->columns < columns ? expand(decryptor, index, columns) : UE_OK;
}

const ue_keyset *
decryptor_keys(const ue_decryptor *decryptor)
{
	return decryptor->keys;
}

static ue_result
decrypt_blocks(frame *f, ue_decryptor *decryptor, ue_bytes ciphertext)
{
	const uint8_t *stored = ciphertext.data;
	const secret_matrix *s = NULL;
	ue_info value;

	TRY(inspect_whole(&value, UE_KIND_CIPHERTEXT, ciphertext));
	TRY(matrix_for(&s, decryptor, &value));
	f->mode = value.mode;
	f->padded_size = value.padded_size;
	TRY(buffer_allocate(&f->bytes, frame_size(value.padded_size)));
	for (size_t b = 0; b < block_count(&value); b++)
	{
		TRY(poll_cancel());
		block_decrypt(f->bytes.data + b * BLOCK_PAYLOAD,
					  stored + tag_size(&value) + block_offset(value.key.suite, b), s,
					  block_columns(&value, b));
	}
	memcpy(f->bytes.data + payload_size(&value), stored + ciphertext.size - tail_size(&value),
		   tail_size(&value));
	return UE_OK;
}

ue_result
decrypt_frame(frame *f, ue_decryptor *decryptor, ue_bytes ciphertext)
{
	*f = (frame){0};
	TRY(start_using(&decryptor->in_use, "decryptor"));
	TRY(stop_using(&decryptor->in_use, decrypt_blocks(f, decryptor, ciphertext)));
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
