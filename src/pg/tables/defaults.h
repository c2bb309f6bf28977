/* Ciphertexts that are constants in the defaults of columns and domains. */
#ifndef UEPG_DEFAULTS_H
#define UEPG_DEFAULTS_H

#include "shape.h"

#include "catalog/oldest_keys.h"

typedef struct encrypted_default
{
	const char *place; /* a phrase, such as "column c of public.t" */
	const List *keys;  /* that its values are under */
} encrypted_default;

List *list_encrypted_defaults(Oid schema);
bool default_is_retired_by(const encrypted_default *d, const ue_key_name *oldest);

#endif
