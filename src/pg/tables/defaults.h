/* Ciphertexts that are constants in the defaults of columns and domains. */
#ifndef UEPG_DEFAULTS_H
#define UEPG_DEFAULTS_H

#include "shape.h"

#include "catalog/oldest_keys.h"

/* Each default under a key that this one retires, as a phrase such as "column c of public.t". */
List *defaults_retired_by(Oid schema, const ue_key_name *oldest);

#endif
