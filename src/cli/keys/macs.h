/* What the commands check and say about authenticated keys. */
#ifndef UE_CLI_KEYS_MACS_H
#define UE_CLI_KEYS_MACS_H

#include "tenants.h"

/* A hint, for values without a MAC that are due to go under an authenticated key. */
#define WHY_VOUCH                                                                                  \
	"a value without a MAC may be forged; only if you trust those values, vouch for "              \
	"them by running this again with --authenticate"

static inline bool
key_authenticates(const ue_secret_key *key)
{
	return ue_authenticates(ue_secret_key_name(key)->suite);
}

bool has_authenticated_key(const keyfile *file);
/* Before a keyring's first authenticated key is made or published. */
void warn_of_first_mac(void);
/* If a keyring has keys with a MAC and keys without.  Returns whether one has. */
bool warn_of_keys_without_mac(const keyfile *file);
/* The same for the first such tenant, since all may be alike. */
void warn_of_tenants_without_mac(const tenant_list *all);

#endif
