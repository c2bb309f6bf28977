#include "integrity.h"
#include "mac.h"
#include "tag.h"

/* Fills in the id and the digest of head, for the key.  Both rest on one pass over its body. */
static ue_result
public_key_head(stored_public_key *head, const uint8_t *key, const layout *l)
{
	static const char purpose[] = "ue1 key id";
	size_t start = ue_authenticates(l->info.key.suite) ? offsetof(stored_key_with_mac, mac_hash)
													   : sizeof *head;
	stored_name *name = &head->prefix.key;
	uint8_t body_digest[DIGEST_BYTES];
	uint8_t id[DIGEST_BYTES];

	TRY(digest(body_digest, PARTS({key + start, l->mac_keys_at - start})));
	TRY(digest(id, PARTS({purpose, sizeof purpose - 1}, {name, offsetof(stored_name, id)},
						 {body_digest, DIGEST_BYTES})));
	memcpy(name->id, id, sizeof name->id);
	/* A cache knows a key by its head, and must not take the public key for the writer's key. */
	TRY(digest(head->digest,
			   PARTS({head, offsetof(stored_public_key, digest)}, {body_digest, DIGEST_BYTES},
					 {key + l->mac_keys_at, l->info.size - l->mac_keys_at})));
	/* It gives away nothing of the MAC key, which is random. */
	DECLASSIFY(head->digest, DIGEST_BYTES);
	return UE_OK;
}

ue_result
public_key_finish(stored_public_key *key, const layout *l)
{
	return public_key_head(key, (const uint8_t *) key, l);
}

/* Values with a MAC under any other key would be lost. */
static ue_result
check_mac_key(const void *public_key, const uint8_t *mac_key, const ue_info *holder)
{
	uint8_t hash[SEED_BYTES];

	TRY(hash_mac_key(hash, holder->key.suite, mac_key));
	if (memcmp(hash, ((const stored_key_with_mac *) public_key)->mac_hash, sizeof hash) != 0)
		return FAIL(UE_ERR_DAMAGED, "the %s is damaged: its MAC key belongs to another key",
					ue_kind_name(holder->kind));
	return UE_OK;
}

static ue_result
validate_public_key(const uint8_t *key, const layout *l)
{
	stored_public_key expected = {.prefix = *(const stored_prefix *) key};

	TRY(public_key_head(&expected, key, l));
	if (memcmp(&expected, key, sizeof expected) != 0)
		return FAIL(UE_ERR_DAMAGED, "the %s is damaged: it does not match its digest and id",
					ue_kind_name(l->info.kind));
	return l->info.kind == UE_KIND_WRITER_KEY ? check_mac_key(key, key + l->mac_keys_at, &l->info)
											  : UE_OK;
}

static ue_result
token_digest(uint8_t out[DIGEST_BYTES], const stored_token *token, size_t size)
{
	TRY(digest(
		out, PARTS({token, offsetof(stored_token, digest)}, {token->body, size - sizeof *token})));
	/* It gives away nothing of the MAC keys and the steps, which are random. */
	DECLASSIFY(out, DIGEST_BYTES);
	return UE_OK;
}

ue_result
token_finish(stored_token *token, size_t size)
{
	return token_digest(token->digest, token, size);
}

static bool
steps_are_well_formed(const stored_steps *steps)
{
	static const uint8_t unused[LINK_BYTES];
	bool is_padded = true;

	for (size_t i = steps->count; i < UE_MAX_TAG_STEPS; i++)
		is_padded = is_padded && secrets_equal(steps->links + i * LINK_BYTES, unused, LINK_BYTES);
	return steps->count > 0 && steps->count <= UE_MAX_TAG_STEPS && is_padded;
}

static ue_result
validate_token(const stored_token *token, const layout *l)
{
	layout key;
	uint8_t expected[DIGEST_BYTES];

	TRY(token_digest(expected, token, l->info.size));
	if (memcmp(expected, token->digest, DIGEST_BYTES) != 0)
		return FAIL(UE_ERR_DAMAGED, "the token is damaged: it does not match its digest");
	if (read_header(&key, UE_KIND_PUBLIC_KEY, (ue_bytes){token->body, UE_HEAD_BYTES}) != UE_OK ||
		key.info.kind != UE_KIND_PUBLIC_KEY || !ue_same_key(&key.info.key, &l->info.key))
		return FAIL(UE_ERR_DAMAGED, "the token is damaged: it carries another key than it names");
	if (token_steps(token, l) != NULL && !steps_are_well_formed(token_steps(token, l)))
		return FAIL(UE_ERR_DAMAGED, "the token is damaged: its steps are out of range");
	if (ue_authenticates(l->info.key.suite))
		TRY(check_mac_key(token->body, (const uint8_t *) token + l->mac_keys_at + MAC_KEY_BYTES,
						  &l->info));
	return validate_public_key(token->body, &key);
}

static ue_result
validate_secret_keys(ue_bytes binary)
{
	ue_keyset *keys;

	TRY(ue_keyset_load(&keys, binary));
	ue_keyset_free(keys);
	return UE_OK;
}

ue_result
ue_validate(ue_kind kind, ue_bytes object)
{
	ue_tag_info tag;
	layout l;

	TRY(read_header(&l, kind, object));
	if (l.info.kind == UE_KIND_SECRET_KEY)
		return validate_secret_keys(object);
	TRY(read_whole(&l, kind, object));
	if (stored_kind(l.info.kind) == UE_KIND_PUBLIC_KEY)
		return validate_public_key(object.data, &l);
	if (l.info.kind == UE_KIND_TOKEN)
		return validate_token(object.data, &l);
	return l.tag_size > 0 ? tag_read(&tag, object) : UE_OK;
}
