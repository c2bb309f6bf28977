#include "integrity.h"
#include "tag.h"

/* Fills in the id and the digest of head, for this body.  Both rest on one pass over the body. */
static ue_result
public_key_head(stored_public_key *head, const uint8_t *body)
{
	static const char purpose[] = "ue1 key id";
	stored_name *name = &head->prefix.key;
	uint8_t body_digest[DIGEST_BYTES];
	uint8_t id[DIGEST_BYTES];

	TRY(digest(body_digest, PARTS({body, public_key_size(name->suite) -
											 offsetof(stored_public_key, matrix_seed)})));
	TRY(digest(id, PARTS({purpose, sizeof purpose - 1}, {name, offsetof(stored_name, id)},
						 {body_digest, DIGEST_BYTES})));
	memcpy(name->id, id, sizeof name->id);
	return digest(head->digest,
				  PARTS({head, offsetof(stored_public_key, digest)}, {body_digest, DIGEST_BYTES}));
}

ue_result
public_key_finish(stored_public_key *key)
{
	return public_key_head(key, key->matrix_seed);
}

static ue_result
validate_public_key(const stored_public_key *key)
{
	stored_public_key expected = {.prefix = key->prefix};

	TRY(public_key_head(&expected, key->matrix_seed));
	if (memcmp(&expected, key, offsetof(stored_public_key, matrix_seed)) != 0)
		return FAIL(UE_ERR_DAMAGED,
					"the public key is damaged: it does not match its digest and id");
	return UE_OK;
}

static ue_result
token_digest(uint8_t out[DIGEST_BYTES], const stored_token *token, size_t size)
{
	TRY(digest(
		out, PARTS({token, offsetof(stored_token, digest)}, {token->body, size - sizeof *token})));
	/* It gives away nothing of the steps, which are random. */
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
	const stored_public_key *carried = (const stored_public_key *) token->body;
	layout key = public_key_layout(&l->info.key);
	stored_prefix named;
	uint8_t expected[DIGEST_BYTES];

	write_header(&named, &key);
	TRY(token_digest(expected, token, l->info.size));
	if (memcmp(expected, token->digest, DIGEST_BYTES) != 0)
		return FAIL(UE_ERR_DAMAGED, "the token is damaged: it does not match its digest");
	if (memcmp(&carried->prefix, &named, sizeof named) != 0)
		return FAIL(UE_ERR_DAMAGED, "the token is damaged: it carries another key than it names");
	if (token_steps(token, l) != NULL && !steps_are_well_formed(token_steps(token, l)))
		return FAIL(UE_ERR_DAMAGED, "the token is damaged: its steps are out of range");
	return validate_public_key(carried);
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
	if (l.info.kind == UE_KIND_PUBLIC_KEY)
		return validate_public_key(object.data);
	if (l.info.kind == UE_KIND_TOKEN)
		return validate_token(object.data, &l);
	return l.tag_size > 0 ? tag_read(&tag, object) : UE_OK;
}
