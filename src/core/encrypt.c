/* Enc: (c1, c2) = round(Zero(pk) + (0, 2^22.m)), for each block of the frame. */
#include "encrypt.h"
#include "lwe/block.h"

struct ue_encryptor
{
	zero_pool pool;
	atomic_bool in_use;
};

ue_result
ue_encryptor_new(ue_encryptor **encryptor, const ue_public_key *key)
{
	*encryptor = allocate_zeroed(sizeof **encryptor);
	if (*encryptor == NULL)
		return OUT_OF_MEMORY();
	(*encryptor)->pool.key = key;
	borrow(&key->borrowers);
	return UE_OK;
}

void
ue_encryptor_free(ue_encryptor *encryptor)
{
	if (encryptor == NULL)
		return;
	zero_pool_release(&encryptor->pool);
	ue_public_key_free((ue_public_key *) encryptor->pool.key);
	release(encryptor);
}

const ue_key_name *
encryptor_key(const ue_encryptor *encryptor)
{
	return &encryptor->pool.key->name;
}

static ue_result
encrypt_blocks(uint8_t *out, zero_pool *pool, const ue_info *value, const uint8_t *payload)
{
	size_t n = suite_dimension(value->key.suite);
	size_t blocks = block_count(value);

	for (size_t b = 0; b < blocks; b++)
	{
		size_t columns = block_columns(value, b);
		wide_block *block;

		TRY(zero_take(&block, pool, columns, blocks - b));
		block_add_message(block->at + n, payload + b * BLOCK_PAYLOAD, columns);
		block_round(out + block_offset(value->key.suite, b), block, n + columns);
	}
	return UE_OK;
}

ue_result
encrypt_frame(ue_buffer *ciphertext, ue_encryptor *encryptor, frame *f)
{
	const ue_key_name *key = encryptor_key(encryptor);
	ue_info value = {.key = *key,
					 .mode = f->mode,
					 .padded_size = f->padded_size,
					 .variance = noise_fresh(key->suite)};

	TRY(frame_seal(f));
	TRY(buffer_allocate(ciphertext, ciphertext_size(&value)));
	write_ciphertext_header(ciphertext->data, &value);

	uint8_t *tail = ciphertext->data + ciphertext->size - tail_size(&value);

	memcpy(tail, f->bytes.data + payload_size(&value), tail_size(&value));
	/* An envelope's sealed body is ciphertext. */
	DECLASSIFY(tail, tail_size(&value));

	ue_result result = start_using(&encryptor->in_use, "encryptor");

	if (result == UE_OK)
		result = stop_using(&encryptor->in_use, encrypt_blocks(ciphertext->data, &encryptor->pool,
															   &value, f->bytes.data));
	return buffer_keep_if_ok(ciphertext, result);
}

ue_result
ue_encrypt(ue_buffer *ciphertext, ue_encryptor *encryptor, ue_bytes value, ue_bytes context,
		   ue_mode mode)
{
	frame f;
	ue_result result = frame_build(&f, value, context, mode);

	*ciphertext = (ue_buffer){0};
	if (result == UE_OK)
		result = encrypt_frame(ciphertext, encryptor, &f);
	ue_buffer_free(&f.bytes);
	return result;
}
