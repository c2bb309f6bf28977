/* ue_lookup: a client that lacks the current key would find nothing, and must be told instead. */
#include "keys.h"

#include "catalog/pg_type.h"
#include "utils/builtins.h"
#include "utils/rangetypes.h"
#include "utils/snapmgr.h"

#include "base/extension.h"

enum
{
	ARG_NAME,
	ARG_TAGS,
	ARG_EPOCHS
};

PG_FUNCTION_INFO_V1(uepg_lookup);

/* A key is published before rows are moved to it, so the rows' own snapshot is the one to ask. */
Datum
uepg_lookup(PG_FUNCTION_ARGS)
{
	require_argument(fcinfo, ARG_NAME, "name");
	require_argument(fcinfo, ARG_EPOCHS, "range of epochs");

	const published_key *current =
		require_current_key(extension_schema(fcinfo), text_to_cstring(PG_GETARG_TEXT_PP(ARG_NAME)),
							ActiveSnapshotSet() ? GetActiveSnapshot() : GetTransactionSnapshot());

	if (!range_contains_elem_internal(range_get_typcache(fcinfo, INT8RANGEOID),
									  PG_GETARG_RANGE_P(ARG_EPOCHS), Int64GetDatum(current->epoch)))
		ereport(
			ERROR, errcode(ERRCODE_UE_WRONG_KEY),
			errmsg("the lookup could miss rows: \"%s\" is at epoch %lld, which the client lacks",
				   current->name, (long long) current->epoch),
			errhint("Give the client the up-to-date key file, or for a restored backup the "
					"archived keys too."),
			errhidesecrets());
	if (PG_ARGISNULL(ARG_TAGS))
		PG_RETURN_NULL();
	return PG_GETARG_DATUM(ARG_TAGS);
}
