/* Decrypting and updating hostile values: edited ones, and any frame that a writer could seal. */
#include "support.h"

#include "encrypt.h"
#include "tag.h"

enum
{
	ENVELOPE = 1,
	OWN_FRAME = 2,
	FIX_HEADER = 4,
	RESIZE = 8,
	TAGGED = 16,
	LONG = 32
};

static const ue_bytes context = {"7", 1};
/* Those of the input's fixture. */
static const fixture *keys;
static ue_encryptor *encryptor;
static ue_decryptor *decryptor;
static ue_updater *updater;

static void
choose_fixture(uint8_t choices)
{
	static struct handles
	{
		ue_public_key *key;
		ue_token *token;
		ue_encryptor *encryptor;
		ue_decryptor *decryptor;
		ue_updater *updater;
	} kept[N_FIXTURES];

	struct handles *h = &kept[fixture_index(choices)];

	keys = fixture_get(choices);
	allocation_limit = SIZE_MAX;
	if (h->key == NULL)
	{
		REQUIRE(ue_public_key_load(&h->key, ue_view(keys->public_key)) == UE_OK &&
				ue_encryptor_new(&h->encryptor, h->key) == UE_OK);
		REQUIRE(ue_token_load(&h->token, ue_view(keys->token)) == UE_OK &&
				ue_updater_new(&h->updater, h->token) == UE_OK);
		REQUIRE(ue_decryptor_new(&h->decryptor, keys->keys) == UE_OK);
	}
	encryptor = h->encryptor;
	decryptor = h->decryptor;
	updater = h->updater;
}

static ue_buffer
sealed_as_given(ue_bytes padded, ue_mode mode)
{
	frame f = {.mode = mode, .padded_size = (uint32_t) (padded.size / PADDING_UNIT * PADDING_UNIT)};
	ue_buffer ciphertext;

	REQUIRE(buffer_allocate(&f.bytes, frame_size(f.padded_size)) == UE_OK);
	memcpy(f.bytes.data + SEED_BYTES, padded.data, f.padded_size);
	REQUIRE(encrypt_frame(&ciphertext, encryptor, &f) == UE_OK);
	ue_buffer_free(&f.bytes);
	return ciphertext;
}

static ue_buffer
edited(ue_bytes value, ue_bytes edits, uint8_t choices)
{
	ue_buffer ciphertext;
	bool is_tagged = (choices & TAGGED) != 0;

	REQUIRE((is_tagged ? ue_encrypt_searchable(&ciphertext, encryptor, keys->keys, context, value,
											   context, choices & ENVELOPE)
					   : ue_encrypt(&ciphertext, encryptor, value, context, choices & ENVELOPE)) ==
			UE_OK);
	apply_edits(ciphertext.data,
				(choices & FIX_HEADER) != 0
					? sizeof(stored_ciphertext) + (is_tagged ? STORED_TAG_SIZE(context.size) : 0)
					: ciphertext.size,
				edits.data, edits.size);

	stored_ciphertext *header = (stored_ciphertext *) ciphertext.data;
	ue_info info;

	if ((choices & FIX_HEADER) != 0)
		header->crc = crc16(ciphertext.data, offsetof(stored_ciphertext, crc));
	if ((choices & RESIZE) != 0 && ue_inspect(&info, UE_KIND_ANY, ue_view(ciphertext)) == UE_OK)
		ciphertext.size = min_size(ciphertext.size, info.size);
	return ciphertext;
}

/* Whatever comes back is the value, if that is known. */
static void
open_or_refuse(ue_buffer ciphertext, const ue_bytes *expected)
{
	ue_buffer value;
	ue_result result = ue_decrypt(&value, decryptor, ue_view(ciphertext), context);

	if (result == UE_OK && expected != NULL)
		REQUIRE(value.size == expected->size &&
				memcmp(value.data, expected->data, value.size) == 0);
	/* No edit gets past the MAC, before or after an update. */
	if (result != UE_OK && expected != NULL)
		REQUIRE(strstr(ue_error_message(), "right MAC") == NULL);
	ue_buffer_free(&value);
}

static ue_tag_verdict
verdict_of(ue_buffer ciphertext)
{
	ue_tag_verdict verdict;

	return ue_verify_tag(&verdict, decryptor, ue_view(ciphertext)) == UE_OK ? verdict : UE_TAG_NONE;
}

int
LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	if (size < 2 || size > 400)
		return 0;
	choose_fixture(data[0]);

	ue_bytes rest = {data + 2, size - 2};
	ue_bytes value = {keys->public_key.data, (size_t) data[1] * ((data[0] & LONG) != 0 ? 3 : 1)};
	bool own_frame = (data[0] & OWN_FRAME) != 0 && rest.size >= PADDING_UNIT;
	ue_buffer ciphertext =
		own_frame ? sealed_as_given(rest, data[0] & ENVELOPE) : edited(value, rest, data[0]);
	ue_buffer updated;

	/* A batch of masks, or a secret matrix. */
	allocation_limit = 700000;
	open_or_refuse(ciphertext, own_frame ? NULL : &value);
	if (ue_update(&updated, updater, ue_view(ciphertext)) == UE_OK)
	{
		open_or_refuse(updated, own_frame ? NULL : &value);
		/* No update makes a wrong tag right. */
		REQUIRE(verdict_of(ciphertext) != UE_TAG_WRONG || verdict_of(updated) != UE_TAG_RIGHT);
	}
	ue_buffer_free(&updated);
	if (ue_untag(&updated, ue_view(ciphertext)) == UE_OK)
		open_or_refuse(updated, own_frame ? NULL : &value);
	ue_buffer_free(&updated);
	ue_buffer_free(&ciphertext);
	return 0;
}
