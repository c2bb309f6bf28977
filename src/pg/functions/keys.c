/* Making keys and tokens. */
#include "base/memo.h"
#include "base/statement.h"

#include "utils/builtins.h"
#include "utils/datum.h"

static ue_suite
suite_argument(FunctionCallInfo fcinfo, int argument)
{
	ue_suite suite = UE_SUITE_DEFAULT;

	if (!PG_ARGISNULL(argument))
		check(ue_suite_by_name(&suite, text_to_cstring(PG_GETARG_TEXT_PP(argument))));
	return suite;
}

static const statement_keys *
keys_argument(FunctionCallInfo fcinfo, int argument, const char *what)
{
	require_argument(fcinfo, argument, what);
	return keys_for(PG_GETARG_DATUM(argument));
}

static const ue_secret_key *
newest_of(const statement_keys *keys)
{
	const ue_secret_key *newest;

	check(ue_keyset_newest(&newest, keys->set));
	return newest;
}

static const ue_secret_key *
source_for(const statement_keys *keys, const ue_key_name *target)
{
	const ue_secret_key *source;

	check(ue_keyset_source(&source, keys->set, target));
	return source;
}

PG_FUNCTION_INFO_V1(uepg_keygen);

Datum
uepg_keygen(PG_FUNCTION_ARGS)
{
	ue_buffer key;

	require_argument(fcinfo, 0, "suite");
	check(ue_keygen(&key, suite_argument(fcinfo, 0)));
	return datum_from_buffer(&key);
}

static Datum
next_key(FunctionCallInfo fcinfo, unsigned flags)
{
	const statement_keys *keys = keys_argument(fcinfo, 0, "key");
	ue_buffer key;

	/* Two keys of the newest epoch are for the ue command to unite. */
	ue_suite current = ue_secret_key_name(newest_of(keys))->suite;
	ue_suite wanted = suite_argument(fcinfo, 1);

	if (wanted != UE_SUITE_DEFAULT && ue_suite_strength(wanted) < ue_suite_strength(current))
		ereport(WARNING,
				errmsg("%s is a lower security level than the keyring's %s", ue_suite_name(wanted),
					   ue_suite_name(current)),
				errdetail("The best known attack takes 2^%u steps, and not 2^%u.",
						  ue_suite_strength(wanted), ue_suite_strength(current)),
				errhidesecrets());
	check(ue_keyset_next_key(&key, keys->set, wanted, flags));
	return datum_from_buffer(&key);
}

ENTRY_POINT(uepg_next_key, next_key(fcinfo, 0));
ENTRY_POINT(uepg_next_search_key, next_key(fcinfo, UE_NEXT_SEARCH | UE_NEXT_NEW_TAGS));

static Datum
public_key(FunctionCallInfo fcinfo, ue_kind kind)
{
	uint64 serial = keys_argument(fcinfo, 0, "key")->serial;
	ue_bytes arguments = {&serial, sizeof serial};
	Datum result;

	if (memo_find(&result, fcinfo, arguments))
		return result;
	return memo_keep(fcinfo, arguments,
					 datumCopy(public_key_for(PG_GETARG_DATUM(0), kind), false, -1));
}

ENTRY_POINT(uepg_pubkey, public_key(fcinfo, UE_KIND_PUBLIC_KEY));
ENTRY_POINT(uepg_writer_key, public_key(fcinfo, UE_KIND_WRITER_KEY));

PG_FUNCTION_INFO_V1(uepg_tokengen);

Datum
uepg_tokengen(PG_FUNCTION_ARGS)
{
	const statement_keys *old_keys = keys_argument(fcinfo, 0, "old key");
	const statement_keys *new_keys = keys_argument(fcinfo, 1, "new key");
	uint64 serials[] = {old_keys->serial, new_keys->serial};
	ue_bytes arguments = {serials, sizeof serials};
	ue_buffer token;
	Datum result;

	if (memo_find(&result, fcinfo, arguments))
		return result;

	const ue_secret_key *target = newest_of(new_keys);

	check(ue_tokengen(&token, source_for(old_keys, ue_secret_key_name(target)), target));
	return memo_keep(fcinfo, arguments, datum_from_buffer(&token));
}

PG_FUNCTION_INFO_V1(uepg_tokengen_public);

Datum
uepg_tokengen_public(PG_FUNCTION_ARGS)
{
	const statement_keys *old_keys = keys_argument(fcinfo, 0, "old key");

	require_argument(fcinfo, 1, "new key");

	object_head head = datum_head(PG_GETARG_DATUM(1));
	uint8 serial_and_head[sizeof old_keys->serial + UE_HEAD_BYTES];
	ue_bytes arguments = {serial_and_head, sizeof serial_and_head};
	ue_buffer token;
	Datum result;

	memcpy(serial_and_head, &old_keys->serial, sizeof old_keys->serial);
	memcpy(serial_and_head + sizeof old_keys->serial, head.bytes, UE_HEAD_BYTES);
	if (memo_find(&result, fcinfo, arguments))
		return result;

	ue_info target = datum_info(PG_GETARG_DATUM(1), UE_KIND_PUBLIC_KEY);
	const ue_secret_key *source = source_for(old_keys, &target.key);
	ue_bytes recipient = datum_bytes(PG_GETARG_DATUM(1));
	ue_result made = ue_tokengen_public(&token, source, recipient);

	wipe_copy(recipient, PG_GETARG_DATUM(1));
	check(made);
	return memo_keep(fcinfo, arguments, datum_from_buffer(&token));
}
