#ifndef UEPG_UPDATE_H
#define UEPG_UPDATE_H

#include "base/datum.h"

/* Whether the value is sound, and the token is just not one that can update it. */
static inline bool
token_does_not_apply(ue_result result)
{
	return result == UE_ERR_WRONG_KEY || result == UE_ERR_BUDGET || result == UE_ERR_TAG;
}

/*
 * As ue_update or ue_update_many, on that argument of the call in fcinfo, except that a ciphertext
 * that the token does not apply to stays as it is.  The seed may be empty, for none.
 */
Datum update_where_possible(FunctionCallInfo fcinfo, Datum token, ue_bytes seed, int argument,
							bool is_array);

#endif
