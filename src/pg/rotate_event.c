/*
 * A run of the ue command is many calls in several connections, so it says when it begins and
 * ends.  Its word can lower what the server has counted, but never raise it.
 */
#include "rotate_event.h"

#include "access/xact.h"
#include "miscadmin.h"
#include "utils/lsyscache.h"

#include "base/array.h"
#include "base/extension.h"
#include "catalog/oldest_keys.h"
#include "catalog/owners.h"
#include "tables/count.h"

int64
begin_rotation(Oid schema, const ue_key_name *old_key, const ue_key_name *key)
{
	bool may_rotate = caller_owns_keyring(schema, key);

	foreach_ptr (const encrypted_table, table,
				 may_rotate ? NIL : list_encrypted_tables(schema, ALL_TABLES, GetLatestSnapshot()))
		may_rotate = may_rotate || (caller_owns(table->oid) &&
									get_rel_persistence(table->oid) != RELPERSISTENCE_TEMP);

	event_batch one = {schema};
	int64 event = may_rotate ? event_begin(&one, "rotate", old_key, key) : NO_EVENT;

	events_write(&one);
	return event;
}

static bool
belongs_to_another(Oid schema, const ue_key_name *key)
{
	return !caller_owns_keyring(schema, key) &&
		   find_key_of_keyring(schema, key, LATEST_EPOCH) != NULL;
}

/* Any role can begin a rotation of its own tables, and must not seem to have done the name's. */
void
end_rotation(event_batch *batch, int64 event, const ue_key_name *key, rotation_result result)
{
	if (event != NO_EVENT)
		event_end(batch, event,
				  !result.is_done ? "incomplete"
				  : result.is_of_all_tables && !belongs_to_another(batch->schema, key) ? "done"
																					   : "partial",
				  result.counts);
}

PG_FUNCTION_INFO_V1(uepg_begin_rotation);

Datum
uepg_begin_rotation(PG_FUNCTION_ARGS)
{
	Oid schema = extension_schema(fcinfo);
	int64 epoch = PG_GETARG_INT64(1);
	const published_key *target =
		find_key(schema, Anum_ue_keys_name, text_to_cstring(PG_GETARG_TEXT_PP(0)), epoch,
				 GetLatestSnapshot());

	PreventCommandIfReadOnly("ue_begin_rotation()");
	if (target == NULL || target->epoch != epoch)
		ereport(ERROR, errcode(ERRCODE_UNDEFINED_OBJECT),
				errmsg("no key of this epoch is published under this name"), errhidesecrets());

	ue_key_name key = key_of(target);
	const oldest_key *oldest = oldest_key_of(schema, &key, GetLatestSnapshot());

	if (oldest != NULL && key_is_retired_by(&key, &oldest->key))
		PG_RETURN_INT64(NO_EVENT);
	PG_RETURN_INT64(begin_rotation(schema, NULL, &key));
}

/* The key of the caller's unfinished rotation. */
static ue_key_name
key_of_rotation(Oid schema, int64 event)
{
	Oid events = extension_relation(schema, "ue_events");
	const char *sql =
		psprintf("SELECT keyring, epoch::text, key_id FROM %s WHERE id = $1 AND action = 'rotate' "
				 "AND role::text = $2 AND finished_at IS NULL AND restored_by IS NULL",
				 relation_name(events));
	List *rows = execute_for_texts(
		GetUserId(),
		(sql_query){sql,
					{event_id(event), TEXT_PARAMETER(GetUserNameFromId(GetUserId(), false))},
					GetLatestSnapshot(),
					.means = {{events}}});
	char **row = rows != NIL ? linitial(rows) : NULL;
	ue_key_name key;

	if (row == NULL || !key_from_columns(&key, row[0], strtoi64(row[1], NULL, 10), row[2]))
		ereport(ERROR, errcode(ERRCODE_UNDEFINED_OBJECT),
				errmsg("this role has no such unfinished rotation"));
	return key;
}

/* What the role's sweeps have rotated since the event began.  Another run's may be among them. */
static int64
rotated_since(Oid schema, int64 event)
{
	Oid events = extension_relation(schema, "ue_events");
	Oid calls = extension_relation(schema, "ue_rotations");
	const char *sql =
		psprintf("SELECT coalesce(sum(c.rotated), 0)::text FROM %s e JOIN %s c "
				 "USING (key_id, role) WHERE e.id = $1 AND c.started_at >= e.started_at",
				 relation_name(events), relation_name(calls));
	char **row = linitial(execute_for_texts(
		GetUserId(),
		(sql_query){sql, {event_id(event)}, GetLatestSnapshot(), .means = {{events, calls}}}));

	return strtoi64(row[0], NULL, 10);
}

PG_FUNCTION_INFO_V1(uepg_end_rotations);

/* One count serves them all. */
Datum
uepg_end_rotations(PG_FUNCTION_ARGS)
{
	Oid schema = extension_schema(fcinfo);
	unpacked_array events = array_unpack(PG_GETARG_DATUM(0));
	unpacked_array verdicts = array_unpack(PG_GETARG_DATUM(1));
	int64 claimed = PG_GETARG_INT64(2);
	ue_key_name *keys = palloc(events.count * sizeof *keys);

	PreventCommandIfReadOnly("ue_end_rotations()");
	/* An old snapshot would count the past. */
	if (IsolationUsesXactSnapshot())
		ereport(ERROR, errcode(ERRCODE_INVALID_TRANSACTION_STATE),
				errmsg("ue_end_rotations() needs READ COMMITTED"));
	if (events.count < events.slots || verdicts.count < verdicts.slots ||
		verdicts.count != events.count)
		ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				errmsg("each event needs one verdict"));
	for (int i = 0; i < events.count; i++)
		keys[i] = key_of_rotation(schema, DatumGetInt64(events.values[i]));

	List *tables = count_values(&(count_request){schema, all_tables_but_argument(fcinfo, 3)});
	event_batch batch = {schema};

	for (int i = 0; i < events.count; i++)
	{
		int64 event = DatumGetInt64(events.values[i]);
		event_counts counts = count_for_history(tables, &keys[i]);
		bool is_done = DatumGetBool(verdicts.values[i]) && counts.remaining == 0;

		counts.rotated = claimed < 0 ? UNKNOWN_COUNT : rotated_since(schema, event);
		counts.rotated = Min(counts.rotated, Max(claimed, 0));
		end_rotation(&batch, event, &keys[i], (rotation_result){is_done, true, counts});
		verdicts.values[i] = BoolGetDatum(is_done);
	}
	events_write(&batch);
	return array_repack(&verdicts);
}
