#include "history.h"

#include "miscadmin.h"
#include "utils/json.h"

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

/* NULL becomes null. */
static const char *
as_json(const char *string)
{
	StringInfoData json;

	if (string == NULL)
		return "null";
	initStringInfo(&json);
	escape_json(&json, string);
	return json.data;
}

static int64
add_event(event_batch *batch, const char *action, const char *name, const ue_key_name *old_key,
		  const ue_key_name *key)
{
	ue_key_text printed = ue_key_to_text(key);
	ue_key_text old = ue_key_to_text(old_key != NULL ? old_key : key);
	const published_key *before =
		old_key != NULL ? &(published_key){.epoch = old_key->epoch, .key_id = old.id}
						: find_key_of_keyring(batch->schema, key, (int64) key->epoch - 1);
	uint64 random;

	fill_with_random(&random, sizeof random);

	int64 event = (int64) (random >> 1 | 1);

	batch->begun =
		lappend(batch->begun,
				psprintf("{\"id\": %lld, \"action\": \"%s\", \"name\": %s, \"keyring\": \"%s\", "
						 "\"old_epoch\": %lld, "
						 "\"old_key_id\": %s, \"epoch\": %u, \"key_id\": \"%s\"}",
						 (long long) DatumGetInt64(event_id(event).value), action, as_json(name),
						 printed.keyring, (long long) (before != NULL ? before->epoch : -1),
						 as_json(before != NULL ? before->key_id : NULL), key->epoch, printed.id));
	return event;
}

int64
event_begin(event_batch *batch, const char *action, const ue_key_name *old_key,
			const ue_key_name *key)
{
	if (!extension_keeps_records(batch->schema))
		return NO_EVENT;

	const published_key *named =
		find_key_of_keyring(batch->schema, old_key != NULL ? old_key : key, LATEST_EPOCH);

	return add_event(batch, action, named != NULL ? named->name : NULL, old_key, key);
}

void
event_end(event_batch *batch, int64 event, const char *outcome, event_counts counts)
{
	if (event != NO_EVENT)
		batch->ended = lappend(
			batch->ended,
			psprintf("{\"id\": %lld, \"outcome\": \"%s\", \"rotated\": %lld, \"n_values\": %lld, "
					 "\"remaining\": %lld}",
					 (long long) DatumGetInt64(event_id(event).value), outcome,
					 (long long) counts.rotated, (long long) counts.n_values,
					 (long long) counts.remaining));
}

static sql_parameter
json_array_of(const List *objects)
{
	StringInfoData array;

	initStringInfo(&array);
	foreach_ptr (const char, object, objects)
		appendStringInfo(&array, "%c%s", array.len == 0 ? '[' : ',', object);
	appendStringInfoChar(&array, ']');
	return TEXT_PARAMETER(array.data);
}

void
events_write(const event_batch *batch)
{
	if (batch->begun == NIL && batch->ended == NIL)
		return;

	Oid events = extension_relation(batch->schema, "ue_events");

	if (batch->begun != NIL)
		execute_on_catalog(
			events,
			(sql_query){
				psprintf(
					"INSERT INTO %s (id, action, role, login, name, keyring, old_epoch, "
					"old_key_id, epoch, key_id) "
					"SELECT id, action, $2, $3, name, keyring, nullif(old_epoch, -1), "
					"old_key_id, epoch, key_id "
					"FROM json_to_recordset($1::json) begun (id int8, action text, name text, "
					"    keyring text, old_epoch int8, old_key_id text, epoch int8, key_id text)",
					relation_name(events)),
				{json_array_of(batch->begun), TEXT_PARAMETER(GetUserNameFromId(GetUserId(), false)),
				 TEXT_PARAMETER(GetUserNameFromId(GetSessionUserId(), false))}});
	if (batch->ended != NIL)
		execute_on_catalog(
			events,
			(sql_query){
				psprintf(
					"UPDATE %s e SET finished_at = clock_timestamp(), outcome = ended.outcome, "
					"rotated = nullif(ended.rotated, -1), n_values = nullif(ended.n_values, -1), "
					"remaining = nullif(ended.remaining, -1) "
					"FROM (SELECT * FROM json_to_recordset($1::json) given (id int8, outcome "
					"text, rotated int8, "
					"    n_values int8, remaining int8) LIMIT $2) ended WHERE e.id = ended.id "
					"AND finished_at IS NULL",
					relation_name(events)),
				/* The limit tells the planner how few there are. */
				{json_array_of(batch->ended), INT8_PARAMETER(list_length(batch->ended))}});
}

static void
record_key(Oid schema, const char *name, const ue_key_name *key, const char *outcome)
{
	event_batch one = {schema};

	event_end(&one, add_event(&one, "publish", name, NULL, key), outcome, NO_COUNTS);
	events_write(&one);
}

void
record_published_key(Oid schema, const char *name, const ue_key_name *key)
{
	if (extension_keeps_records(schema))
		record_key(schema, name, key, "done");
}

void
record_inserted_key(Oid schema, const char *name, const ue_key_name *key)
{
	if (extension_keeps_records(schema) && !has_event(schema, "action = 'publish' AND key_id = $1",
													  TEXT_PARAMETER(ue_key_to_text(key).id)))
		record_key(schema, name, key, "inserted");
}
