#include "history.h"

#include "miscadmin.h"

#include "base/extension.h"

bool
has_event(Oid schema, const char *condition, sql_parameter parameter)
{
	Oid events = extension_relation(schema, "ue_events");
	const char *sql =
		psprintf("SELECT ''::text FROM %s WHERE %s LIMIT 1", relation_name(events), condition);

	return execute_for_texts(
			   GetUserId(),
			   (sql_query){sql, {parameter}, GetLatestSnapshot(), .means = {{events}}}) != NIL;
}

sql_parameter
event_id(int64 event)
{
	Datum hash =
		DirectFunctionCall1(sha256_bytea, datum_from_bytes((ue_bytes){&event, sizeof event}));
	int64 id;

	memcpy(&id, datum_bytes(hash).data, sizeof id);
	return INT8_PARAMETER(id);
}

static int64
add_event(Oid schema, const char *action, const char *name, const ue_key_name *old_key,
		  const ue_key_name *key)
{
	Oid events = extension_relation(schema, "ue_events");
	ue_key_text printed = ue_key_to_text(key);
	ue_key_text old = ue_key_to_text(old_key != NULL ? old_key : key);
	const published_key *before = old_key != NULL
									  ? &(published_key){.epoch = old_key->epoch, .key_id = old.id}
									  : find_key_of_keyring(schema, key, (int64) key->epoch - 1);
	uint64 random;

	fill_with_random(&random, sizeof random);

	int64 event = (int64) (random >> 1 | 1);

	execute_on_catalog(
		events,
		(sql_query){
			psprintf("INSERT INTO %s (id, action, role, login, name, keyring, old_epoch, "
					 "old_key_id, epoch, key_id) VALUES ($1, $2, $3, $4, nullif($5, ''), $6, "
					 "nullif($7, -1), nullif($8, ''), $9, $10)",
					 relation_name(events)),
			{event_id(event), TEXT_PARAMETER(action),
			 TEXT_PARAMETER(GetUserNameFromId(GetUserId(), false)),
			 TEXT_PARAMETER(GetUserNameFromId(GetSessionUserId(), false)), TEXT_PARAMETER(name),
			 TEXT_PARAMETER(printed.keyring), INT8_PARAMETER(before != NULL ? before->epoch : -1),
			 TEXT_PARAMETER(before != NULL ? before->key_id : ""), INT8_PARAMETER(key->epoch),
			 TEXT_PARAMETER(printed.id)}});
	return event;
}

int64
event_begin(Oid schema, const char *action, const ue_key_name *old_key, const ue_key_name *key)
{
	if (!extension_keeps_records(schema))
		return NO_EVENT;

	const published_key *named =
		find_key_of_keyring(schema, old_key != NULL ? old_key : key, LATEST_EPOCH);

	return add_event(schema, action, named != NULL ? named->name : "", old_key, key);
}

void
event_end(Oid schema, int64 event, const char *outcome, event_counts counts)
{
	if (event == NO_EVENT)
		return;

	Oid events = extension_relation(schema, "ue_events");

	execute_on_catalog(
		events,
		(sql_query){psprintf("UPDATE %s SET finished_at = clock_timestamp(), outcome = $2, "
							 "rotated = nullif($3, -1), n_values = nullif($4, -1), "
							 "remaining = nullif($5, -1) WHERE id = $1 AND finished_at IS NULL",
							 relation_name(events)),
					{event_id(event), TEXT_PARAMETER(outcome), INT8_PARAMETER(counts.rotated),
					 INT8_PARAMETER(counts.n_values), INT8_PARAMETER(counts.remaining)}});
}

void
record_published_key(Oid schema, const char *name, const ue_key_name *key)
{
	if (extension_keeps_records(schema))
		event_end(schema, add_event(schema, "publish", name, NULL, key), "done", NO_COUNTS);
}

void
record_inserted_key(Oid schema, const char *name, const ue_key_name *key)
{
	if (extension_keeps_records(schema) && !has_event(schema, "action = 'publish' AND key_id = $1",
													  TEXT_PARAMETER(ue_key_to_text(key).id)))
		event_end(schema, add_event(schema, "publish", name, NULL, key), "inserted", NO_COUNTS);
}
