/* Ciphertexts that are constants in the defaults of columns and domains. */
#ifndef UEPG_DEFAULTS_H
#define UEPG_DEFAULTS_H

#include "fence.h"

/* Each default that the fence would refuse, as a phrase such as "column c of public.t". */
List *defaults_excluded_by(Oid schema, const fence *f);

#endif
