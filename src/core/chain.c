#include "chain.h"

#define FIELD(bytes) {&(uint64_t){(bytes).size}, sizeof(uint64_t)}, (bytes)

static const ue_bytes root_domain = {"ue2 tag", sizeof "ue2 tag" - 1};
static const ue_bytes step_domain = {"ue2 tag step", sizeof "ue2 tag step" - 1};

bool
chain_extends(chain whole, chain start)
{
	return start.length == 0 ||
		   (start.length <= whole.length &&
			secrets_equal(whole.links, start.links, start.length * LINK_BYTES));
}

chain
chain_after(chain whole, chain start)
{
	return (chain){whole.links + start.length * LINK_BYTES, whole.length - start.length};
}

static ue_result
take_steps(uint8_t tag[UE_TAG_BYTES], EVP_MAC_CTX *hmac, chain steps)
{
	for (size_t i = 0; i < steps.length; i++)
		TRY(hmac_tag(tag, hmac, steps.links + i * LINK_BYTES,
					 PARTS(FIELD(step_domain), {tag, UE_TAG_BYTES})));
	return UE_OK;
}

ue_result
chain_tag(uint8_t tag[UE_TAG_BYTES], chain whole, ue_bytes label, ue_bytes term)
{
	EVP_MAC_CTX *hmac;
	ue_result result = hmac_open(&hmac);

	if (result == UE_OK)
		result =
			hmac_tag(tag, hmac, whole.links, PARTS(FIELD(root_domain), FIELD(label), FIELD(term)));
	if (result == UE_OK)
		result = take_steps(tag, hmac, chain_after(whole, (chain){whole.links, 1}));
	hmac_close(hmac);
	return result;
}

ue_result
chain_move_tag(uint8_t tag[UE_TAG_BYTES], chain steps)
{
	if (steps.length == 0)
		return UE_OK;

	EVP_MAC_CTX *hmac;
	ue_result result = hmac_open(&hmac);

	if (result == UE_OK)
		result = take_steps(tag, hmac, steps);
	hmac_close(hmac);
	return result;
}
