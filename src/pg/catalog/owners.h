/*
 * Who owns a key's name.  ue_keys.owner is a role's name, so that a dump restores where the role is
 * missing.  A row of ue_key_owners ties it to the role itself, which keeps the name when it is
 * renamed.  Without such a row, the owner is whichever role is called so.
 */
#ifndef UEPG_OWNERS_H
#define UEPG_OWNERS_H

#include "keys.h"

#include "nodes/pg_list.h"

enum
{
	Anum_ue_key_owners_name = 1,
	Anum_ue_key_owners_owner,
	Anum_ue_key_owners_role,
	Natts_ue_key_owners = Anum_ue_key_owners_role
};

/* InvalidOid if there is no such role. */
Oid name_owner(Oid schema, const char *name, const char *owner);
bool owner_is_tied(Oid schema, const char *name, const char *owner);
/* Ties the name to the role that is now called so, if there is one. */
void tie_owner(Oid schema, const char *name, const char *owner);
void untie_owner(Oid schema, const char *name, const char *owner);

/* The owner of ue_keys, like a superuser, may act for any role, or for none. */
bool caller_acts_for(Oid schema, Oid role);
bool caller_may_publish(Oid schema);
void require_name_owner(Oid schema, const published_key *key);

bool caller_owns_keyring(Oid schema, const ue_key_name *of_keyring);
/* The ids, as strings, of the keyrings whose names the caller owns. */
List *owned_keyrings(Oid schema);
bool keyring_is_among(const ue_key_name *key, const List *keyrings);

#endif
