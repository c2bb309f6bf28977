/*
 * libue: updatable encryption from LWE.
 *
 * A keyring is a line of keys, one for each epoch.  Values are encrypted under a public key and
 * decrypted with the secret key.  A token moves a value from one key to another without opening it.
 * Under an authenticated key each value has a MAC, and encrypting takes a writer's key: the public
 * key with the MAC key.  That is a secret, and so is a token that starts from such a key.
 *
 * Errors.  A function that can fail returns a ue_result, and ue_error_message() says why.  On
 * failure its outputs are empty.  The library never exits or prints.
 *
 * Threads.  A ue_keyset, ue_public_key or ue_token never changes, so threads may share it.  A
 * ue_encryptor, ue_decryptor or ue_updater serves one thread at a time, and fails a second with
 * UE_ERR_ARGUMENT.  It keeps the object that it was made from alive.  All stay safe after fork().
 *
 * Memory.  Every *_free function wipes what is secret, and accepts NULL.
 */
#ifndef UE_H
#define UE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define UE_API __attribute__((visibility("default")))
#define UE_CHECKED UE_API __attribute__((warn_unused_result))

#define UE_KEYRING_BYTES 8
#define UE_KEY_ID_BYTES 16
#define UE_MIN_SEED_BYTES 16
#define UE_MAX_FULL_BYTES ((size_t) 1 << 20)
#define UE_MAX_ENVELOPE_BYTES ((size_t) 256 << 20)
#define UE_MAX_KEYS 65536
#define UE_MAX_KEYSET_TEXT_BYTES ((size_t) 32 << 20)
/* No text form of any kind is longer. */
#define UE_MAX_TEXT_BYTES ((size_t) 342 << 20)
/* This much of an object is enough for ue_inspect(), and tells valid keys and tokens apart. */
#define UE_HEAD_BYTES 95
#define UE_TAG_BYTES 16
/* A tag's text form is this, and then the tag in lower-case hex. */
#define UE_TAG_PREFIX "ue-tag:"
#define UE_MAX_LABEL_BYTES 255
#define UE_MAX_FOLDED_BYTES 1024
#define UE_MAX_TAG_STEPS 1000
/* This much of a ciphertext is enough for ue_inspect_tag(). */
#define UE_TAGGED_HEAD_BYTES 322

/* ---- Errors ---- */

typedef enum ue_result
{
	UE_OK = 0,
	UE_ERR_MEMORY = 1,
	UE_ERR_OPENSSL = 2, /* a cipher, or the system's random generator, failed */
	UE_ERR_CANCELLED = 3,
	UE_ERR_ARGUMENT = 4, /* an unknown suite, a short seed, keys in the wrong order */
	UE_ERR_FORMAT = 5,   /* not the kind of object that was asked for */
	UE_ERR_VERSION = 6,  /* written by a later release */
	UE_ERR_DAMAGED = 7,
	UE_ERR_WRONG_KEY = 8,
	UE_ERR_WRONG_CONTEXT = 9,
	UE_ERR_BUDGET = 10, /* the value still decrypts, but takes no further update */
	UE_ERR_TOO_LARGE = 11,
	UE_ERR_TAG = 12,          /* the value still decrypts, but its tag cannot go to that key */
	UE_ERR_NOT_AUTHENTIC = 13 /* it tells nothing of the key, so anyone may be shown it */
} ue_result;

/* Why this thread's last call failed.  It never holds a secret or rejected input. */
UE_API const char *ue_error_message(void);

/* Long calls on this thread poll the hook, and fail with UE_ERR_CANCELLED if it says so. */
UE_API void ue_set_cancel_hook(bool (*cancelled)(void *argument), void *argument);

/* ---- Bytes ---- */

/* Input that the caller owns.  data may be NULL if size is 0. */
typedef struct ue_bytes
{
	const void *data;
	size_t size;
} ue_bytes;

/* Output, to be released with ue_buffer_free().  A zero byte follows the data. */
typedef struct ue_buffer
{
	uint8_t *data;
	size_t size;
} ue_buffer;

UE_API void ue_buffer_free(ue_buffer *buffer);
UE_API void ue_wipe(void *secret, size_t size);

static inline ue_bytes
ue_view(ue_buffer buffer)
{
	ue_bytes view = {buffer.data, buffer.size};

	return view;
}

/* ---- Suites and kernels ---- */

typedef enum ue_suite
{
	UE_SUITE_DEFAULT = 0, /* ue128-aes for a new keyring, no change for a next key */
	UE_SUITE_128_AES = 1,
	UE_SUITE_128_SHAKE = 2,
	UE_SUITE_192_AES = 3,
	UE_SUITE_192_SHAKE = 4,
	UE_SUITE_256_AES = 5,
	UE_SUITE_256_SHAKE = 6,
	/* Another family: smaller and faster, with no public tokens and no token to those above. */
	UE_SUITE_128_MODULE = 7,
	UE_SUITE_192_MODULE = 8,
	/*
	 * A flag beside any of those, in an authenticated key's name.  Give it to make such a key.
	 * Each later key of the keyring then has it too.
	 */
	UE_SUITE_AUTHENTICATED = 128
} ue_suite;

static inline bool
ue_authenticates(ue_suite suite)
{
	return (suite & UE_SUITE_AUTHENTICATED) != 0;
}

UE_API const char *ue_version(void);
/* The same with and without the flag.  NULL if there is no such suite. */
UE_API const char *ue_suite_name(ue_suite suite);
UE_CHECKED ue_result ue_suite_by_name(ue_suite *suite, const char *name);
/* The best known attack takes about 2 to this power steps.  0 if there is no such suite. */
UE_API unsigned ue_suite_strength(ue_suite suite);

/* The kernel in use.  It is the fastest that the CPU runs, unless another was selected. */
UE_API const char *ue_kernel_name(void);
/* The kernels that the CPU runs, fastest first; NULL past the last. */
UE_API const char *ue_kernel_available(size_t index);
/* Selects a kernel, or "auto", for the whole process.  All kernels give the same results. */
UE_CHECKED ue_result ue_kernel_select(const char *name);

/* ---- Objects and their public facts ---- */

typedef enum ue_kind
{
	UE_KIND_ANY = 0,
	UE_KIND_SECRET_KEY = 1,
	UE_KIND_PUBLIC_KEY = 2,
	UE_KIND_TOKEN = 3,
	UE_KIND_CIPHERTEXT = 4,
	UE_KIND_WRITER_KEY = 5 /* whatever asks for a public key takes this too */
} ue_kind;

typedef enum ue_mode
{
	UE_MODE_FULL = 0,    /* an update changes every word of the value */
	UE_MODE_ENVELOPE = 1 /* smaller for long values, and weaker: the sealed body never changes */
} ue_mode;

typedef enum ue_token_type
{
	UE_TOKEN_COMPACT = 0,
	UE_TOKEN_PUBLIC = 1
} ue_token_type;

/* What names a key.  All of it is public. */
typedef struct ue_key_name
{
	ue_suite suite;
	uint32_t epoch;
	uint8_t keyring[UE_KEYRING_BYTES];
	uint8_t id[UE_KEY_ID_BYTES];
} ue_key_name;

/* The keyring and id in lower-case hex, and a phrase for messages. */
typedef struct ue_key_label
{
	char keyring[2 * UE_KEYRING_BYTES + 1];
	char id[2 * UE_KEY_ID_BYTES + 1];
	char phrase[96];
} ue_key_text;

typedef struct ue_info
{
	ue_kind kind;
	unsigned version; /* 3 with a module suite or a MAC; otherwise 2 with search, or 1 */
	size_t size;      /* of the binary form; of the first key, for secret keys */
	ue_key_name key;  /* for a token, the new key */
	/* Tokens: */
	ue_key_name old_key;
	ue_token_type token_type;
	/* Ciphertexts: */
	ue_mode mode;
	uint32_t padded_size;
	uint32_t updates_left; /* with compact tokens, in the same suite */
	uint64_t variance;
} ue_info;

/* Whether it is a writer's key, or a token that starts from an authenticated key. */
static inline bool
ue_has_mac_keys(const ue_info *object)
{
	return object->kind == UE_KIND_WRITER_KEY || ue_authenticates(object->old_key.suite);
}

/* Whether a token has updated the value since it was encrypted.  An envelope keeps its data key. */
UE_API bool ue_is_rotated(const ue_info *ciphertext);

UE_API const char *ue_kind_name(ue_kind kind);
UE_API bool ue_same_key(const ue_key_name *a, const ue_key_name *b);
UE_API bool ue_same_keyring(const ue_key_name *a, const ue_key_name *b);

/* Other names for ue_key_text and ue_key_to_text().  They have nothing to do with a tag's label. */
typedef ue_key_text ue_key_label;
UE_API ue_key_label ue_label(const ue_key_name *key);

static inline ue_key_text
ue_key_to_text(const ue_key_name *key)
{
	return ue_label(key);
}

/* Reads the header alone: head may stop after UE_HEAD_BYTES. */
UE_CHECKED ue_result ue_inspect(ue_info *info, ue_kind kind, ue_bytes head);
/* Checks all that can be checked without a key. */
UE_CHECKED ue_result ue_validate(ue_kind kind, ue_bytes object);
/* Validates the object, and gives its public facts as JSON. */
UE_CHECKED ue_result ue_describe(ue_buffer *json, ue_bytes object);

/* Between the binary form, which every other function takes, and the validated text form. */
UE_CHECKED ue_result ue_to_text(ue_buffer *text, ue_bytes object);
UE_CHECKED ue_result ue_from_text(ue_buffer *object, ue_kind kind, ue_bytes text);

/* ---- Secret keys ---- */

typedef struct ue_secret_key ue_secret_key;
/* One or more secret keys, without repeats, ordered by keyring and epoch. */
typedef struct ue_keyset ue_keyset;

/* Each gives the binary form of one key.  Save it before anything depends on it. */
UE_CHECKED ue_result ue_keygen(ue_buffer *key, ue_suite suite);
/* It has current's chain, if any.  For a key file, ue_keyset_next_key() chooses better. */
UE_CHECKED ue_result ue_next_key(ue_buffer *key, const ue_secret_key *current, ue_suite suite);

/* From binary forms, one after another, or from a key file's text.  Only the text stages keys. */
UE_CHECKED ue_result ue_keyset_load(ue_keyset **keys, ue_bytes binary);
UE_CHECKED ue_result ue_keyset_parse(ue_keyset **keys, ue_bytes text);
UE_API void ue_keyset_free(ue_keyset *keys);

/* The keys that these give belong to the set.  NULL means that it has no such key. */
UE_API size_t ue_keyset_count(const ue_keyset *keys);
UE_API const ue_secret_key *ue_keyset_at(const ue_keyset *keys, size_t index);
UE_API const ue_secret_key *ue_keyset_find(const ue_keyset *keys, const ue_key_name *name);
/*
 * The key to encrypt under: the newest that is not staged.  Fails if there is none, and for several
 * keyrings, two keys of that epoch, or one that has lost the MAC.
 */
UE_CHECKED ue_result ue_keyset_for_writing(const ue_secret_key **key, const ue_keyset *keys);
/* The same, even if it is staged: for a token, or to publish. */
UE_CHECKED ue_result ue_keyset_newest(const ue_secret_key **key, const ue_keyset *keys);
/* Where a token to target starts: the newest key, or in target's keyring the newest older. */
UE_CHECKED ue_result ue_keyset_source(const ue_secret_key **key, const ue_keyset *keys,
									  const ue_key_name *target);

UE_API const ue_key_name *ue_secret_key_name(const ue_secret_key *key);
/* Whether its key file marks it as being for readers only, since some may still lack it. */
UE_API bool ue_secret_key_is_staged(const ue_secret_key *key);
/* The key's binary form, valid as long as the key. */
UE_API ue_bytes ue_secret_key_bytes(const ue_secret_key *key);

/* ---- Public keys and tokens ---- */

UE_CHECKED ue_result ue_pubkey(ue_buffer *public_key, const ue_secret_key *key);
/* What encrypts under the key.  If the key is not authenticated, that is its public key. */
UE_CHECKED ue_result ue_writer_key(ue_buffer *writer_key, const ue_secret_key *key);

/*
 * A compact token, to a later epoch of the keyring and family.  Both keys are authenticated, or
 * neither is.  The same keys give the same token.
 */
UE_CHECKED ue_result ue_tokengen(ue_buffer *token, const ue_secret_key *old_key,
								 const ue_secret_key *new_key);
/*
 * A public token, also to another keyring; not in module suites, nor to an authenticated key.  It
 * gives old_key away.
 */
UE_CHECKED ue_result ue_tokengen_public(ue_buffer *token, const ue_secret_key *old_key,
										ue_bytes new_public_key);

/* Checked and expanded for use.  That can take milliseconds and megabytes, so keep the result. */
typedef struct ue_public_key ue_public_key;
typedef struct ue_token ue_token;

UE_CHECKED ue_result ue_public_key_load(ue_public_key **key, ue_bytes binary);
UE_API size_t ue_public_key_memory(const ue_public_key *key);
UE_API void ue_public_key_free(ue_public_key *key);

UE_CHECKED ue_result ue_token_load(ue_token **token, ue_bytes binary);
UE_API size_t ue_token_memory(const ue_token *token);
UE_API void ue_token_free(ue_token *token);

/* ---- Encrypting and decrypting ---- */

/* Keep one for many values: it may compute ahead, in growing batches. */
typedef struct ue_encryptor ue_encryptor;
typedef struct ue_decryptor ue_decryptor;

/* For an authenticated key, it must have been loaded from the writer's key. */
UE_CHECKED ue_result ue_encryptor_new(ue_encryptor **encryptor, const ue_public_key *key);
UE_API void ue_encryptor_free(ue_encryptor *encryptor);
/* The same context, which may be empty, is needed to decrypt. */
UE_CHECKED ue_result ue_encrypt(ue_buffer *ciphertext, ue_encryptor *encryptor, ue_bytes value,
								ue_bytes context, ue_mode mode);

UE_CHECKED ue_result ue_decryptor_new(ue_decryptor **decryptor, const ue_keyset *keys);
UE_API void ue_decryptor_free(ue_decryptor *decryptor);
/* Without a MAC, telling an untrusted writer whether their value decrypted gives the key away. */
UE_CHECKED ue_result ue_decrypt(ue_buffer *value, ue_decryptor *decryptor, ue_bytes ciphertext,
								ue_bytes context);
/* Checks that the value decrypts, whatever its context. */
UE_CHECKED ue_result ue_verify(ue_decryptor *decryptor, ue_bytes ciphertext);
/*
 * Encrypts the value anew, with its mode, context and label and a full noise budget.  For a tagged
 * value, the decryptor's keys must include the encryptor's.  Within a keyring it drops no MAC.
 */
UE_CHECKED ue_result ue_reencrypt(ue_buffer *fresh, ue_decryptor *decryptor,
								  ue_encryptor *encryptor, ue_bytes ciphertext);
/* Lets encrypting anew give a MAC to values that have none, whoever wrote them. */
UE_API void ue_encryptor_vouch(ue_encryptor *encryptor);

/* ---- Updating ---- */

typedef struct ue_updater ue_updater;

UE_CHECKED ue_result ue_updater_new(ue_updater **updater, const ue_token *token);
UE_API void ue_updater_free(ue_updater *updater);

/*
 * From the header alone, and so without the MAC: fails as an update would, or says whether the
 * value would change.  It would not under the token's new key, or a later epoch of that keyring.
 */
UE_CHECKED ue_result ue_update_needed(bool *needed, const ue_token *token, ue_bytes head);
/*
 * A compact token between these suites takes any value that has this many updates_left.
 * UINT32_MAX if no token leads from the one to the other: ue_reencrypt() moves such values.
 */
UE_API uint32_t ue_update_cost(ue_suite from, ue_suite to);
/* How many values ue_update_many() needs for its full speed.  1 if it gains nothing. */
UE_API size_t ue_suite_batch(ue_suite suite);
/* About the most that an encryptor or updater adds to its key or token, or a decryptor to a key. */
UE_API size_t ue_suite_memory(ue_suite suite, ue_kind kind);

UE_CHECKED ue_result ue_update(ue_buffer *updated, ue_updater *updater, ue_bytes ciphertext);
/* Faster for each value, up to ue_suite_batch().  It updates all of them or none. */
UE_CHECKED ue_result ue_update_many(ue_buffer *updated, ue_updater *updater,
									const ue_bytes *ciphertexts, size_t count);
/* Deterministic.  Whoever knows the token and the seed can link the old and the new value. */
UE_CHECKED ue_result ue_update_seeded(ue_buffer *updated, ue_updater *updater, ue_bytes ciphertext,
									  ue_bytes seed);
/* The same bytes as ue_update_seeded() gives for each, at the speed of ue_update_many(). */
UE_CHECKED ue_result ue_update_many_seeded(ue_buffer *updated, ue_updater *updater,
										   const ue_bytes *ciphertexts, size_t count,
										   ue_bytes seed);

/* ---- Search ---- */

/*
 * A searchable key has a chain: a root, and a step for each time that its tags have changed.  A
 * label, such as "users.email", says what a tag is of.  It is printable ASCII, and has no colon
 * unless it ends in ":casefold".  Then the value must be UTF-8, and case plays no part.
 */

/* Flags for the next key.  With both, it gets a chain or else a step. */
#define UE_NEXT_SEARCH 1U   /* a chain, if the keyring has none */
#define UE_NEXT_NEW_TAGS 2U /* a further step */

UE_CHECKED ue_result ue_keygen_searchable(ue_buffer *key, ue_suite suite);
/* The epoch after one keyring's last, with its longest chain, and a step if its chains diverge. */
UE_CHECKED ue_result ue_keyset_next_key(ue_buffer *key, const ue_keyset *keys, ue_suite suite,
										unsigned flags);
/* The root and the steps; 0 if the key is not searchable. */
UE_API size_t ue_chain_length(const ue_secret_key *key);
/* Whether a compact token between the two takes tagged values. */
UE_API bool ue_tags_carry_over(const ue_secret_key *old_key, const ue_secret_key *new_key);
/* From a token's head: whether it gives tagged values new tags, or refuses those values. */
UE_API bool ue_token_moves_tags(ue_bytes head);
UE_API bool ue_token_refuses_tags(ue_bytes head);
/* From a value's head, even if the tag is damaged. */
UE_API bool ue_has_tag(ue_bytes head);

/* As ue_encrypt(), with a tag.  The keys must include the encryptor's. */
UE_CHECKED ue_result ue_encrypt_searchable(ue_buffer *ciphertext, ue_encryptor *encryptor,
										   const ue_keyset *keys, ue_bytes label, ue_bytes value,
										   ue_bytes context, ue_mode mode);
/* As ue_reencrypt(), with a new tag whatever the value had.  Whoever wrote it learns that tag. */
UE_CHECKED ue_result ue_reencrypt_searchable(ue_buffer *fresh, ue_decryptor *decryptor,
											 ue_encryptor *encryptor, ue_bytes label,
											 ue_bytes ciphertext);
/* What a lookup asks for: a tag for each chain among the keys, one after another. */
UE_CHECKED ue_result ue_tags(ue_buffer *tags, const ue_keyset *keys, ue_bytes label,
							 ue_bytes value);

typedef struct ue_tag_info
{
	char label[UE_MAX_LABEL_BYTES + 1]; /* empty if the value has no tag */
	uint8_t tag[UE_TAG_BYTES];
} ue_tag_info;

/* head may stop after UE_TAGGED_HEAD_BYTES. */
UE_CHECKED ue_result ue_inspect_tag(ue_tag_info *info, ue_bytes head);
/* The value without its tag, even if that is damaged.  It needs no key. */
UE_CHECKED ue_result ue_untag(ue_buffer *untagged, ue_bytes ciphertext);

typedef enum ue_tag_verdict
{
	UE_TAG_NONE = 0,
	UE_TAG_RIGHT = 1,
	UE_TAG_WRONG = 2,
	UE_TAG_UNCHECKED = 3 /* the value has a character that is too new for this utf8proc */
} ue_tag_verdict;

/* As ue_verify(), and it checks the tag, which decrypting ignores. */
UE_CHECKED ue_result ue_verify_tag(ue_tag_verdict *verdict, ue_decryptor *decryptor,
								   ue_bytes ciphertext);

/* ---- Following a key file ---- */

/*
 * A rotation replaces the key file.  So before each write or lookup, an application checks whether
 * the file has changed, and if so reads it again.  examples/libpq.c shows how.
 */

/* What a file holds in the clear, by preference a key.  If UE_KIND_ANY, the file may be wrapped. */
UE_API ue_kind ue_file_kind(ue_bytes content);
/* A copy in UTF-8, even if the file is in UTF-16. */
UE_CHECKED ue_result ue_file_text(ue_buffer *text, ue_bytes content);

/* Secret keys, or else one public key or writer's key.  Free both keys and lone_key. */
typedef struct ue_key_file
{
	ue_keyset *keys;
	ue_buffer lone_key; /* for ue_public_key_load() */
	ue_key_name lone_name;
} ue_key_file;

/* From a clear file in either encoding, with the marks of its staged keys. */
UE_CHECKED ue_result ue_key_file_parse(ue_key_file *file, ue_bytes content);

/* What a writer keeps from one version of its file to the next.  It starts out as zeros. */
typedef struct ue_writer
{
	ue_key_name key; /* the last choice */
	uint32_t min_epoch;
	/* Unless this is NULL, only these keys are chosen, whether or not they are staged. */
	const ue_key_name *published;
	size_t n_published;
} ue_writer;

/*
 * Sets writer->key as ue_keyset_for_writing() chooses, and raises min_epoch to that key's.  Fails
 * with UE_ERR_ARGUMENT for several keyrings, and rather than go back to an earlier epoch or drop
 * the MAC.  It does not read lone_key, and on failure it leaves the writer as it was.
 */
UE_CHECKED ue_result ue_choose_key(ue_writer *writer, const ue_key_file *file);

/* The tags, the epochs and the key ids for ue_lookup() in SQL, as text, to find any of the terms.
 */
UE_CHECKED ue_result ue_lookup_arguments(ue_buffer arguments[3], const ue_keyset *keys,
										 ue_bytes label, const ue_bytes *terms, size_t count);

#ifdef __cplusplus
}
#endif

#endif
