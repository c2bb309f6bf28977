/* ue_lookup: a client that lacks the current key would find nothing, and must be told instead. */
#include "keys.h"

#include "utils/rangetypes.h"

#include "base/array.h"
#include "base/execute.h"
#include "base/extension.h"

enum
{
	ARG_NAME,
	ARG_TAGS,
	ARG_EPOCHS,
	ARG_KEY_IDS
};

/* An epoch alone may be another keyring's, or have been added by two copies of the key file. */
static bool
client_holds(FunctionCallInfo fcinfo, const published_key *key)
{
	if (!range_contains_elem_internal(range_get_typcache(fcinfo, INT8RANGEOID),
									  PG_GETARG_RANGE_P(ARG_EPOCHS), Int64GetDatum(key->epoch)))
		return false;
	if (PG_NARGS() <= ARG_KEY_IDS)
		return true;
	require_argument(fcinfo, ARG_KEY_IDS, "list of key ids");

	unpacked_array ids = array_unpack(PG_GETARG_DATUM(ARG_KEY_IDS));

	for (int i = ids.count; i-- > 0;)
		if (strcmp(TextDatumGetCString(ids.values[i]), key->key_id) == 0)
			return true;
	return false;
}

PG_FUNCTION_INFO_V1(uepg_lookup);

/* A key is published before rows are moved to it, so the rows' own snapshot is the one to ask. */
Datum
uepg_lookup(PG_FUNCTION_ARGS)
{
	require_argument(fcinfo, ARG_NAME, "name");
	require_argument(fcinfo, ARG_EPOCHS, "range of epochs");

	const published_key *current = require_current_key(
		extension_schema(fcinfo), text_to_cstring(PG_GETARG_TEXT_PP(ARG_NAME)), current_snapshot());

	if (!client_holds(fcinfo, current))
		ereport(
			ERROR, errcode(ERRCODE_UE_WRONG_KEY),
			errmsg(
				"the lookup could miss rows: \"%s\" is at epoch %lld, whose key the client lacks",
				current->name, (long long) current->epoch),
			errhint("Give the client the up-to-date key file, or for a restored backup the "
					"archived keys too."),
			errhidesecrets());
	if (PG_ARGISNULL(ARG_TAGS))
		PG_RETURN_NULL();
	return PG_GETARG_DATUM(ARG_TAGS);
}
