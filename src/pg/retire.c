/* CALL ue_retire and ue_unretire: their arguments, and how they take turns. */
#include "retire_steps.h"

#include "utils/fmgrprotos.h"

#include "base/array.h"
#include "base/execute.h"
#include "base/extension.h"
#include "base/transaction.h"
#include "catalog/owners.h"

#define PAUSE_SECONDS 0.2
#define SILENT_PAUSES 10
/* An advisory lock, which spells "ueretire". */
#define ALL_NAMES_LOCK UINT64CONST(0x7565726574697265)

static void
read_keys(void *argument)
{
	retirement *r = argument;

	foreach_ptr (retiree, one, list_copy(r->retirees))
	{
		if (r->goes_on_without && find_key(r->job.schema, Anum_ue_keys_name, one->name,
										   LATEST_EPOCH, GetLatestSnapshot()) == NULL)
		{
			add_problem_of(r, one, "No key is published under this name.");
			leave_out(r, one);
			continue;
		}

		const published_key *current =
			require_current_key(r->job.schema, one->name, GetLatestSnapshot());

		require_name_owner(r->job.schema, current);
		one->key = key_of(current);
	}
	if (r->retirees == NIL)
		return;
	r->job.wanted = (fence){.is_fixed = !extension_keeps_records(r->job.schema),
							.key = ((retiree *) linitial(r->retirees))->key};
}

static void
read_keys_and_tables(void *argument)
{
	read_keys(argument);
	fence_job_find_tables(&((retirement *) argument)->job);
}

static bool
try_lock(uint64 key, bool is_shared)
{
	return is_shared ? DatumGetBool(DirectFunctionCall1(pg_try_advisory_lock_shared_int8,
														UInt64GetDatum(key)))
					 : advisory_try_lock(key);
}

static void
unlock(uint64 key, bool is_shared)
{
	if (is_shared)
		(void) DirectFunctionCall1(pg_advisory_unlock_shared_int8, UInt64GetDatum(key));
	else
		advisory_unlock(key);
}

static void
run_with_lock(uint64 key, bool is_shared, void (*work)(retirement *), retirement *r)
{
	for (int pauses = 0; !try_lock(key, is_shared); pauses++)
	{
		if (pauses == SILENT_PAUSES)
			ereport(NOTICE, errcode(ERRCODE_LOCK_NOT_AVAILABLE),
					errmsg("waiting for another retirement to end"),
					errdetail("It holds advisory lock %lld.", (long long) key));
		pause_for(PAUSE_SECONDS);
	}
	PG_TRY();
	{
		work(r);
	}
	PG_FINALLY();
	{
		unlock(key, is_shared);
	}
	PG_END_TRY();
}

static void
act(retirement *r)
{
	transaction_run(read_keys_and_tables, r);
	if (r->retirees != NIL)
		r->work(r);
}

static void
act_on_keyring(retirement *r)
{
	uint64 lock;

	memcpy(&lock, r->job.wanted.key.keyring, sizeof lock);
	run_with_lock(lock, false, act, r);
}

/*
 * The calls for one keyring take turns, so what one finds retired stays so until it ends.  A call
 * for several names takes turns with all, since a lock for each could fill the table of locks.
 */
static void
run_alone(FunctionCallInfo fcinfo, const char *procedure, retirement *r, List *retirees)
{
	bool is_lone = list_length(retirees) == 1;

	r->job.schema = extension_schema(fcinfo);
	procedure_begin(fcinfo, procedure);
	r->job.memory = CurrentMemoryContext;
	r->retirees = list_copy(retirees);
	r->subject =
		is_lone ? psprintf("\"%s\"", ((retiree *) linitial(retirees))->name) : "these names";
	foreach_ptr (retiree, one, retirees)
		r->job.keys = lappend(r->job.keys, &one->key);
	transaction_run(read_keys, r);
	run_with_lock(ALL_NAMES_LOCK, is_lone, is_lone ? act_on_keyring : act, r);
}

static retiree *
retiree_named(Datum name)
{
	retiree *one = palloc(sizeof *one);

	*one = (retiree){TextDatumGetCString(name), .event = NO_EVENT, .found = NO_COUNTS};
	return one;
}

static Datum
run_for_name(FunctionCallInfo fcinfo, const char *procedure, void (*work)(retirement *),
			 bool trust_foreign, chosen_tables counted)
{
	retirement *r = palloc(sizeof *r);

	require_argument(fcinfo, 0, "name");
	*r = (retirement){.work = work, .trust_foreign = trust_foreign, .counted = counted};
	run_alone(fcinfo, procedure, r, list_make1(retiree_named(PG_GETARG_DATUM(0))));
	SPI_finish();
	PG_RETURN_VOID();
}

ENTRY_POINT(uepg_retire, run_for_name(fcinfo, "ue_retire", retire,
									  !PG_ARGISNULL(1) && PG_GETARG_BOOL(1), ALL_TABLES));
ENTRY_POINT(uepg_retire_without,
			run_for_name(fcinfo, "ue_retire", retire, true, all_tables_but_argument(fcinfo, 1)));
ENTRY_POINT(uepg_unretire, run_for_name(fcinfo, "ue_unretire", unretire, false, ALL_TABLES));

PG_FUNCTION_INFO_V1(uepg_retire_many);

/* For each name, it gives what stood in the way, or the empty string. */
Datum
uepg_retire_many(PG_FUNCTION_ARGS)
{
	MemoryContext caller = CurrentMemoryContext;
	retirement *r = palloc(sizeof *r);
	List *retirees = NIL;

	require_argument(fcinfo, 0, "array of names");

	unpacked_array names = array_unpack(PG_GETARG_DATUM(0));

	if (names.count == 0 || names.count < names.slots)
		ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				errmsg("the array of names must not be empty, nor hold a null"));
	for (int i = 0; i < names.count; i++)
		retirees = lappend(retirees, retiree_named(names.values[i]));
	*r = (retirement){.goes_on_without = true,
					  .work = retire,
					  .trust_foreign = !PG_ARGISNULL(1) && PG_GETARG_BOOL(1),
					  .counted = all_tables_but_argument(fcinfo, 2)};
	run_alone(fcinfo, "ue_retire", r, retirees);
	MemoryContextSwitchTo(caller);
	foreach_ptr (const retiree, one, retirees)
		names.values[foreach_current_index(one)] = CStringGetTextDatum(as_lines(one->problems));
	SPI_finish();
	return result_row(fcinfo, (Datum[]){array_repack(&names)}, (bool[]){false});
}
