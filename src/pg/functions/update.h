#ifndef UEPG_UPDATE_H
#define UEPG_UPDATE_H

#include "base/datum.h"

/*
 * As ue_update or ue_update_many, reading ahead for the call in fcinfo, except that a ciphertext
 * that the token does not apply to stays as it is.
 */
Datum update_where_possible(FunctionCallInfo fcinfo, Datum token, Datum value, bool is_array);

#endif
