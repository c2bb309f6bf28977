/*
 * The trigger on the rows of ue_events and ue_oldest_keys.  ue writes these tables by itself, and
 * a dump must bring them back, also for a role that is no superuser.
 *
 * Such a role may add rows only to a database that has no history of its own yet, and each event
 * then says who brought it.  Logical replication changes neither table, since what was proved of
 * the publisher says nothing of the subscriber.
 */
#include "catalog/history.h"

#include "access/htup_details.h"
#include "commands/trigger.h"
#include "miscadmin.h"
#include "replication/logicalworker.h"
#include "utils/inval.h"
#include "utils/rel.h"

#include "base/extension.h"
#include "catalog/oldest_keys.h"
#include "catalog/owners.h"

/*
 * It is decided once for each statement.  The keys of a dump may have arrived before its events.
 * It is an error, since pg_restore would not show a warning.
 */
static void
require_restore(FunctionCallInfo fcinfo, Oid schema, Relation table)
{
	if (fcinfo->flinfo->fn_extra == NULL &&
		has_event(schema, "outcome <> 'inserted' AND restored_by::text IS DISTINCT FROM $1",
				  TEXT_PARAMETER(GetUserNameFromId(GetUserId(), false))))
		ereport(ERROR, errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
				errmsg("permission denied for table %s", RelationGetRelationName(table)),
				errdetail("The table is kept by extension ue, and this database has a history of "
						  "its own."),
				errhint("Restore a dump before you publish any key, or as a superuser."));
	fcinfo->flinfo->fn_extra = fcinfo->flinfo;
}

static HeapTuple
with_column(HeapTuple row, Relation table, int column, Datum value)
{
	return heap_modify_tuple_by_cols(row, RelationGetDescr(table), 1, &column, &value,
									 (bool[]){false});
}

static HeapTuple
admit_event(Oid schema, HeapTuple row, Relation events)
{
	bool is_null;
	Datum id = heap_getattr(row, Anum_ue_events_id, RelationGetDescr(events), &is_null);
	const char *caller = GetUserNameFromId(GetUserId(), false);

	if (!is_null && has_event(schema, "id = $1", (sql_parameter){INT8OID, id}))
		return NULL;
	if (caller_owns(RelationGetRelid(events)))
		return row;
	return with_column(row, events, Anum_ue_events_restored_by,
					   DirectFunctionCall1(namein, CStringGetDatum(caller)));
}

static HeapTuple
admit_oldest_key(Oid schema, HeapTuple row, Relation table)
{
	const ue_key_name *key = &read_oldest_key(row, table)->key;
	const oldest_key *present = oldest_key_of(schema, key, SnapshotSelf);
	const published_key *current = find_key_of_keyring(schema, key, LATEST_EPOCH);

	if (present != NULL && present->key.epoch >= key->epoch)
		return NULL;
	if (current != NULL)
		require_name_owner(schema, current);
	return with_column(row, table, Anum_ue_oldest_keys_is_proved, BoolGetDatum(false));
}

PG_FUNCTION_INFO_V1(uepg_guard_record);

Datum
uepg_guard_record(PG_FUNCTION_ARGS)
{
	const TriggerData *fired = (TriggerData *) fcinfo->context;

	if (!CALLED_AS_TRIGGER(fcinfo) || !TRIGGER_FIRED_FOR_ROW(fired->tg_event))
		elog(ERROR, "not called as a trigger on rows");

	Oid schema = extension_schema(fcinfo);
	Relation table = fired->tg_relation;
	Oid relation = RelationGetRelid(table);
	bool is_events = relation == extension_relation(schema, "ue_events");
	HeapTuple row = fired->tg_newtuple != NULL ? fired->tg_newtuple : fired->tg_trigtuple;

	if (!is_events && relation != extension_relation(schema, "ue_oldest_keys"))
		elog(ERROR, "not called for a table of extension ue");
	if (catalog_write_is_ours(relation))
		return PointerGetDatum(row);
	if (IsLogicalWorker())
		return PointerGetDatum(NULL);
	if (!is_events)
		CacheInvalidateRelcache(table);
	/* The trigger on statements lets only the table's owner update or delete. */
	if (!TRIGGER_FIRED_BY_INSERT(fired->tg_event))
		return PointerGetDatum(row);
	if (!caller_owns(relation) && !caller_may_publish(schema))
		ereport(ERROR, errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
				errmsg("permission denied for table %s", RelationGetRelationName(table)),
				errhint("No GRANT opens this table. It is kept by extension ue."));
	row = (is_events ? admit_event : admit_oldest_key)(schema, row, table);
	if (row != NULL && !caller_owns(relation))
		require_restore(fcinfo, schema, table);
	return PointerGetDatum(row);
}
