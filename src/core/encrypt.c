/* Enc: the value goes into a frame, and the frame into blocks. */
#include "encrypt.h"
#include "keys.h"
#include "mac.h"

struct ue_encryptor
{
	const ue_public_key *key;
	void *workspace;
	authenticator mac;
	bool vouches;
	atomic_bool in_use;
};

ue_result
ue_encryptor_new(ue_encryptor **encryptor, const ue_public_key *key)
{
	*encryptor = NULL;
	if (!key->can_encrypt)
		return FAIL(UE_ERR_ARGUMENT,
					"%s is authenticated, so its public key cannot encrypt: use its writer's key, "
					"from \"ue pubkey --writer\" or ue_writer_key()",
					ue_key_to_text(&key->name).phrase);
	*encryptor = allocate_zeroed(sizeof **encryptor);
	if (*encryptor == NULL)
		return OUT_OF_MEMORY();
	(*encryptor)->key = key;
	(*encryptor)->mac.key = key->mac_key;
	borrow(&key->borrowers);
	return UE_OK;
}

void
ue_encryptor_free(ue_encryptor *encryptor)
{
	if (encryptor == NULL)
		return;
	family_of(encryptor->key->name.suite)->free_workspace(encryptor->workspace);
	authenticator_close(&encryptor->mac);
	ue_public_key_free((ue_public_key *) encryptor->key);
	release(encryptor);
}

const ue_key_name *
encryptor_key(const ue_encryptor *encryptor)
{
	return &encryptor->key->name;
}

void
ue_encryptor_vouch(ue_encryptor *encryptor)
{
	encryptor->vouches = true;
}

bool
encryptor_vouches(const ue_encryptor *encryptor)
{
	return encryptor->vouches;
}

static ue_result
write_blocks_and_mac(uint8_t *value, const layout *l, ue_encryptor *encryptor, const frame *f)
{
	const ue_public_key *key = encryptor->key;

	TRY(start_using(&encryptor->in_use, "encryptor"));

	ue_result result = family_of(key->name.suite)
						   ->encrypt(value + l->blocks_at, &encryptor->workspace, key->matrix.data,
									 key->name.suite, (ue_bytes){f->bytes.data, l->payload_size});

	if (result == UE_OK)
		result = mac_write(value, l, &encryptor->mac);
	return stop_using(&encryptor->in_use, result);
}

ue_result
encrypt_frame(ue_buffer *ciphertext, ue_encryptor *encryptor, frame *f)
{
	const ue_key_name *key = encryptor_key(encryptor);
	ue_info value = {.key = *key,
					 .mode = f->mode,
					 .padded_size = f->padded_size,
					 .variance = family_of(key->suite)->fresh_noise(key->suite)};
	layout l = value_layout(&value, 0);

	TRY(frame_seal(f));
	TRY(buffer_allocate(ciphertext, l.info.size));
	write_header(ciphertext->data, &l);
	memcpy(ciphertext->data + l.tail_at, f->bytes.data + l.payload_size, l.tail_size);
	/* An envelope's sealed body is ciphertext. */
	DECLASSIFY(ciphertext->data + l.tail_at, l.tail_size);
	return buffer_keep_if_ok(ciphertext, write_blocks_and_mac(ciphertext->data, &l, encryptor, f));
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
