/* Dec: once any MAC is right, the blocks give the frame back, and the frame gives the value. */
#include "decrypt.h"
#include "keys.h"
#include "keyset.h"
#include "mac.h"

/* A table of tenants has a key for each.  This holds a hundred whole matrices at ue128-aes. */
#define KEPT_BYTES ((size_t) 64 << 20)

/* As much of a key's S as a block of this payload needs. */
typedef struct kept_secret
{
	expanded matrix;
	size_t payload_size;
} kept_secret;

struct ue_decryptor
{
	const ue_keyset *keys;
	size_t count;
	size_t kept_bytes;
	atomic_bool in_use;
	kept_secret kept[]; /* for each key, in the set's order */
};

ue_result
ue_decryptor_new(ue_decryptor **decryptor, const ue_keyset *keys)
{
	size_t count = ue_keyset_count(keys);

	*decryptor = allocate_zeroed(sizeof **decryptor + count * sizeof(kept_secret));
	if (*decryptor == NULL)
		return OUT_OF_MEMORY();
	(*decryptor)->keys = keys;
	(*decryptor)->count = count;
	keyset_borrow(keys);
	return UE_OK;
}

static void
forget(ue_decryptor *decryptor, kept_secret *s)
{
	decryptor->kept_bytes -= s->matrix.memory;
	release(s->matrix.data);
	*s = (kept_secret){0};
}

void
ue_decryptor_free(ue_decryptor *decryptor)
{
	if (decryptor == NULL)
		return;
	for (size_t i = 0; i < decryptor->count; i++)
		release(decryptor->kept[i].matrix.data);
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
expand(ue_decryptor *decryptor, size_t index, size_t payload_size)
{
	const ue_secret_key *key = ue_keyset_at(decryptor->keys, index);
	ue_suite suite = key->name.suite;
	kept_secret *s = &decryptor->kept[index];
	generator source;

	forget(decryptor, s);

	ue_result result = open_secret_matrix(&source, key);

	if (result == UE_OK)
		result = family_of(suite)->expand_secret(&s->matrix, suite, &source, payload_size);
	generator_close(&source);
	s->payload_size = payload_size;
	decryptor->kept_bytes += s->matrix.memory;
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
authenticate(const uint8_t *value, const layout *l, const ue_secret_key *key)
{
	uint8_t mac_key[MAC_KEY_BYTES];
	authenticator mac = {.key = mac_key};

	if (!ue_authenticates(key->name.suite))
		return UE_OK;

	ue_result result = derive_mac_key(mac_key, key);

	if (result == UE_OK)
		result = mac_check(value, l, &mac);
	authenticator_close(&mac);
	ue_wipe(mac_key, sizeof mac_key);
	return result;
}

/* The only way to S.  What a crafted value's blocks decrypt to would give S away. */
static ue_result
secret_for(const kept_secret **s, ue_decryptor *decryptor, const uint8_t *value, const layout *l)
{
	const ue_key_name *key = &l->info.key;
	size_t index = keyset_index(decryptor->keys, key);
	size_t needed = block_payload(family_of(key->suite), l->payload_size, 0);

	if (index == decryptor->count)
		return fail_wrong_key(decryptor->keys, key);
	TRY(authenticate(value, l, ue_keyset_at(decryptor->keys, index)));
	*s = &decryptor->kept[index];
	return (*s)->payload_size < needed ? expand(decryptor, index, needed) : UE_OK;
}

const ue_keyset *
decryptor_keys(const ue_decryptor *decryptor)
{
	return decryptor->keys;
}

static ue_result
decrypt_blocks(frame *f, ue_decryptor *decryptor, const uint8_t *stored, const layout *l)
{
	const kept_secret *s = NULL;

	TRY(secret_for(&s, decryptor, stored, l));
	f->mode = l->info.mode;
	f->padded_size = l->info.padded_size;
	TRY(buffer_allocate(&f->bytes, frame_size(f->padded_size)));

	ue_suite suite = l->info.key.suite;
	const family *arithmetic = family_of(suite);

	for (size_t b = 0; b < block_count(arithmetic, l->payload_size); b++)
	{
		TRY(poll_cancel());
		arithmetic->decrypt_block(f->bytes.data + b * arithmetic->block_payload,
								  block_payload(arithmetic, l->payload_size, b),
								  stored + l->blocks_at + block_offset(suite, b), suite,
								  s->matrix.data);
	}
	memcpy(f->bytes.data + l->payload_size, stored + l->tail_at, l->tail_size);
	return UE_OK;
}

ue_result
decrypt_frame(frame *f, ue_decryptor *decryptor, ue_bytes ciphertext)
{
	layout l;

	*f = (frame){0};
	TRY(read_whole(&l, UE_KIND_CIPHERTEXT, ciphertext));
	TRY(start_using(&decryptor->in_use, "decryptor"));
	TRY(stop_using(&decryptor->in_use, decrypt_blocks(f, decryptor, ciphertext.data, &l)));

	ue_result result = frame_open(f);

	if (result == UE_ERR_DAMAGED && ue_authenticates(l.info.key.suite))
		return FAIL(result,
					"alarm: the value has a right MAC, but does not decrypt, so a token or a "
					"writer's key has been misused, or the server's memory is faulty; show this "
					"error to no user, since it can give the key away");
	return result;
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
