#include <openssl/core_names.h>
#include <openssl/crypto.h>
#include <openssl/err.h>
#include <openssl/evp.h>
#include <openssl/provider.h>
#include <stdatomic.h>
#include <string.h>
#include <unistd.h>

#include "symmetric.h"

/* Long input goes in slices, so that it can be cancelled and each length fits EVP's int. */
#define SLICE_BYTES ((size_t) 1 << 20)

static ue_result
openssl_result(bool succeeded, const char *what)
{
	if (succeeded)
		return UE_OK;
	/* The host's TLS code would take a leftover error for its own. */
	ERR_clear_error();
	return FAIL(UE_ERR_OPENSSL, "OpenSSL could not %s", what);
}

/* A fetch takes a lock and about a microsecond, so each algorithm is fetched once and kept. */
static const EVP_MD *
fetch_hash(EVP_MD *_Atomic *kept, const char *name)
{
	EVP_MD *none = NULL;
	EVP_MD *fetched = *kept == NULL ? EVP_MD_fetch(NULL, name, NULL) : NULL;

	if (fetched != NULL && !atomic_compare_exchange_strong(kept, &none, fetched))
		EVP_MD_free(fetched);
	return *kept;
}

static const EVP_CIPHER *
fetch_cipher(EVP_CIPHER *_Atomic *kept, const char *name)
{
	EVP_CIPHER *none = NULL;
	EVP_CIPHER *fetched = *kept == NULL ? EVP_CIPHER_fetch(NULL, name, NULL) : NULL;

	if (fetched != NULL && !atomic_compare_exchange_strong(kept, &none, fetched))
		EVP_CIPHER_free(fetched);
	return *kept;
}

static ue_result
start_hash(EVP_MD_CTX *hash, const EVP_MD *algorithm)
{
	return openssl_result(hash != NULL && algorithm != NULL &&
							  EVP_DigestInit_ex2(hash, algorithm, NULL) == 1,
						  "start a hash");
}

static ue_result
start_shake(EVP_MD_CTX *hash)
{
	static EVP_MD *_Atomic shake256;

	return start_hash(hash, fetch_hash(&shake256, "SHAKE256"));
}

static ue_result
absorb(EVP_MD_CTX *hash, ue_bytes input)
{
	for (size_t done = 0; done < input.size; done += SLICE_BYTES)
	{
		size_t size = min_size(SLICE_BYTES, input.size - done);

		if (done > 0)
			TRY(poll_cancel());
		TRY(openssl_result(EVP_DigestUpdate(hash, (const uint8_t *) input.data + done, size) == 1,
						   "hash"));
	}
	return UE_OK;
}

static ue_result
absorb_with_length(EVP_MD_CTX *hash, ue_bytes input)
{
	uint64_t length = input.size;

	TRY(absorb(hash, (ue_bytes){&length, sizeof length}));
	return absorb(hash, input);
}

static ue_result
squeeze(EVP_MD_CTX *hash, uint8_t *out, size_t size)
{
	return openssl_result(EVP_DigestFinalXOF(hash, out, size) == 1, "finish a hash");
}

/* OpenSSL's generator takes a lock that a fork may copy, and knows a fork only by the process id.
 */
ue_result
random_secret(uint8_t *out, size_t size)
{
	if (getentropy(out, size) != 0)
		return FAIL(UE_ERR_OPENSSL, "the operating system could not generate random bytes");
	CLASSIFY(out, size);
	return UE_OK;
}

ue_result
digest(uint8_t out[DIGEST_BYTES], parts input)
{
	static EVP_MD *_Atomic sha256;
	EVP_MD_CTX *hash = EVP_MD_CTX_new();
	ue_result result = start_hash(hash, fetch_hash(&sha256, "SHA256"));

	for (size_t i = 0; i < input.count && result == UE_OK; i++)
		result = absorb(hash, input.part[i]);
	if (result == UE_OK)
		result = openssl_result(EVP_DigestFinal_ex(hash, out, NULL) == 1, "finish a hash");
	EVP_MD_CTX_free(hash);
	return result;
}

static ue_result
derive_with(EVP_MD_CTX *hash, uint8_t *out, const char *purpose, suite_pair suites, parts inputs)
{
	const uint8_t suite_bytes[] = {(uint8_t) suites.from, (uint8_t) suites.to};

	TRY(start_shake(hash));
	TRY(absorb_with_length(hash, (ue_bytes){purpose, strlen(purpose)}));
	TRY(absorb_with_length(hash, (ue_bytes){suite_bytes, sizeof suite_bytes}));
	for (size_t i = 0; i < inputs.count; i++)
		TRY(absorb_with_length(hash, inputs.part[i]));
	return squeeze(hash, out, SEED_BYTES);
}

ue_result
derive(uint8_t out[SEED_BYTES], const char *purpose, suite_pair suites, parts inputs)
{
	EVP_MD_CTX *hash = EVP_MD_CTX_new();
	ue_result result = derive_with(hash, out, purpose, suites, inputs);

	EVP_MD_CTX_free(hash);
	return result;
}

static EVP_MAC_CTX *
new_hmac(void)
{
	static const uint8_t no_key[SEED_BYTES];
	const OSSL_PARAM hash[] = {OSSL_PARAM_utf8_string(OSSL_MAC_PARAM_DIGEST, "SHA256", 6),
							   OSSL_PARAM_END};
	EVP_MAC *algorithm = EVP_MAC_fetch(NULL, "HMAC", NULL);
	EVP_MAC_CTX *hmac = algorithm == NULL ? NULL : EVP_MAC_CTX_new(algorithm);

	EVP_MAC_free(algorithm);
	if (hmac != NULL && EVP_MAC_init(hmac, no_key, sizeof no_key, hash) == 1)
		return hmac;
	EVP_MAC_CTX_free(hmac);
	return NULL;
}

/* Naming the hash is a fetch too, so each is a copy of one that is kept. */
ue_result
hmac_open(EVP_MAC_CTX **hmac)
{
	static EVP_MAC_CTX *_Atomic kept;
	EVP_MAC_CTX *none = NULL;
	EVP_MAC_CTX *made = kept == NULL ? new_hmac() : NULL;

	if (made != NULL && !atomic_compare_exchange_strong(&kept, &none, made))
		EVP_MAC_CTX_free(made);
	*hmac = kept == NULL ? NULL : EVP_MAC_CTX_dup(kept);
	return openssl_result(*hmac != NULL, "start HMAC");
}

void
hmac_close(EVP_MAC_CTX *hmac)
{
	EVP_MAC_CTX_free(hmac);
}

static ue_result
hmac_absorb(EVP_MAC_CTX *hmac, ue_bytes input)
{
	for (size_t done = 0; done < input.size; done += SLICE_BYTES)
	{
		size_t size = min_size(SLICE_BYTES, input.size - done);

		if (done > 0)
			TRY(poll_cancel());
		TRY(openssl_result(EVP_MAC_update(hmac, (const uint8_t *) input.data + done, size) == 1,
						   "run HMAC"));
	}
	return UE_OK;
}

/* Without a key, it takes the one before. */
static ue_result
run_hmac(uint8_t out[UE_TAG_BYTES], EVP_MAC_CTX *hmac, ue_bytes key, parts input)
{
	uint8_t whole[DIGEST_BYTES] = {0};
	size_t written;

	TRY(openssl_result(EVP_MAC_init(hmac, key.data, key.size, NULL) == 1, "start HMAC"));
	for (size_t i = 0; i < input.count; i++)
		TRY(hmac_absorb(hmac, input.part[i]));

	bool finished = EVP_MAC_final(hmac, whole, &written, sizeof whole) == 1;

	memcpy(out, whole, UE_TAG_BYTES);
	ue_wipe(whole, sizeof whole);
	return openssl_result(finished, "finish HMAC");
}

ue_result
hmac_tag(uint8_t out[UE_TAG_BYTES], EVP_MAC_CTX *hmac, const uint8_t key[SEED_BYTES], parts input)
{
	return run_hmac(out, hmac, (ue_bytes){key, SEED_BYTES}, input);
}

/*
 * Before 3.0.3, a start without a key silently goes on with the last message.  Only the default
 * provider is sure to have the library's version: a FIPS provider is often older.
 */
static bool
restarts_without_key(EVP_MAC_CTX *hmac)
{
	const OSSL_PROVIDER *provider = EVP_MAC_get0_provider(EVP_MAC_CTX_get0_mac(hmac));

	return OpenSSL_version_num() >= 0x30000030 &&
		   strcmp(OSSL_PROVIDER_get0_name(provider), "default") == 0;
}

ue_result
authenticator_tag(uint8_t out[UE_TAG_BYTES], authenticator *a, parts input)
{
	if (a->hmac == NULL)
		TRY(hmac_open(&a->hmac));

	ue_result result =
		run_hmac(out, a->hmac, a->is_keyed ? (ue_bytes){0} : (ue_bytes){a->key, SEED_BYTES}, input);

	a->is_keyed = result == UE_OK && (a->is_keyed || restarts_without_key(a->hmac));
	return result;
}

void
authenticator_close(authenticator *a)
{
	hmac_close(a->hmac);
}

static ue_result
start_generator(generator *source, ue_suite suite)
{
	static EVP_CIPHER *_Atomic aes_ctr;

	if (suite_uses_shake(suite))
	{
		source->shake = EVP_MD_CTX_new();
		return source->shake == NULL ? OUT_OF_MEMORY() : UE_OK;
	}

	const EVP_CIPHER *cipher = fetch_cipher(&aes_ctr, "AES-256-CTR");

	source->aes = EVP_CIPHER_CTX_new();
	return openssl_result(cipher != NULL && source->aes != NULL &&
							  EVP_EncryptInit_ex2(source->aes, cipher, source->key, NULL, NULL) ==
								  1,
						  "start AES-CTR");
}

ue_result
generator_open(generator *source, const char *purpose, suite_pair suites, parts inputs)
{
	*source = (generator){0};
	TRY(derive(source->key, purpose, suites, inputs));
	return start_generator(source, suites.to);
}

ue_result
generator_open_random(generator *source, ue_suite suite)
{
	*source = (generator){0};
	TRY(random_secret(source->key, sizeof source->key));
	return start_generator(source, suite);
}

void
generator_close(generator *source)
{
	EVP_CIPHER_CTX_free(source->aes);
	EVP_MD_CTX_free(source->shake);
	ue_wipe(source, sizeof *source);
}

ue_result
generator_bytes(generator *source, stream_index stream, uint8_t *out, size_t size)
{
	static const uint8_t zeros[MAX_STREAM_BYTES];
	/* The counter runs in the last four bytes and never reaches the indices. */
	const uint32_t start[4] = {stream.major, stream.minor, 0, 0};
	int written;

	if (source->shake != NULL)
	{
		TRY(start_shake(source->shake));
		TRY(absorb(source->shake, (ue_bytes){source->key, SEED_BYTES}));
		TRY(absorb(source->shake, (ue_bytes){start, sizeof start}));
		return squeeze(source->shake, out, size);
	}
	return openssl_result(
		EVP_EncryptInit_ex2(source->aes, NULL, NULL, (const uint8_t *) start, NULL) == 1 &&
			EVP_EncryptUpdate(source->aes, out, &written, zeros, (int) size) == 1,
		"run AES-CTR");
}

static ue_result
gcm_transform(EVP_CIPHER_CTX *gcm, bool sealing, const uint8_t *key, ue_bytes associated,
			  uint8_t *data, size_t size)
{
	static EVP_CIPHER *_Atomic aes_gcm;
	static const uint8_t nonce[12];
	const EVP_CIPHER *cipher = fetch_cipher(&aes_gcm, "AES-256-GCM");
	int written;

	TRY(openssl_result(
		gcm != NULL && cipher != NULL &&
			EVP_CipherInit_ex2(gcm, cipher, key, nonce, sealing, NULL) == 1 &&
			EVP_CipherUpdate(gcm, NULL, &written, associated.data, (int) associated.size) == 1,
		"start AES-GCM"));
	for (size_t done = 0; done < size; done += SLICE_BYTES)
	{
		int slice = (int) min_size(SLICE_BYTES, size - done);

		TRY(poll_cancel());
		TRY(openssl_result(EVP_CipherUpdate(gcm, data + done, &written, data + done, slice) == 1,
						   "run AES-GCM"));
	}
	return UE_OK;
}

ue_result
gcm_seal(const uint8_t key[SEED_BYTES], ue_bytes associated, uint8_t *data, size_t size)
{
	EVP_CIPHER_CTX *gcm = EVP_CIPHER_CTX_new();
	ue_result result = gcm_transform(gcm, true, key, associated, data, size);
	int written;

	if (result == UE_OK)
		result = openssl_result(
			EVP_CipherFinal_ex(gcm, data + size, &written) == 1 &&
				EVP_CIPHER_CTX_ctrl(gcm, EVP_CTRL_AEAD_GET_TAG, SEAL_BYTES, data + size) == 1,
			"finish AES-GCM");
	EVP_CIPHER_CTX_free(gcm);
	return result;
}

static ue_result
gcm_check_tag(EVP_CIPHER_CTX *gcm, uint8_t *tag)
{
	int written;

	TRY(openssl_result(EVP_CIPHER_CTX_ctrl(gcm, EVP_CTRL_AEAD_SET_TAG, SEAL_BYTES, tag) == 1,
					   "finish AES-GCM"));

	/* OpenSSL compares in constant time and then branches on the verdict, which we report. */
	BEGIN_PUBLIC_VERDICT();
	int authentic = EVP_CipherFinal_ex(gcm, tag, &written);
	END_PUBLIC_VERDICT();
	DECLASSIFY(&authentic, sizeof authentic);

	return authentic == 1 ? UE_OK
						  : FAIL(UE_ERR_DAMAGED, "the value is damaged: it fails authentication");
}

ue_result
gcm_open(const uint8_t key[SEED_BYTES], ue_bytes associated, uint8_t *data, size_t size)
{
	EVP_CIPHER_CTX *gcm = EVP_CIPHER_CTX_new();
	ue_result result = gcm_transform(gcm, false, key, associated, data, size);

	if (result == UE_OK)
		result = gcm_check_tag(gcm, data + size);
	EVP_CIPHER_CTX_free(gcm);
	return result;
}
