#include "oldest_keys.h"

#include "miscadmin.h"
#include "storage/sinval.h"
#include "utils/inval.h"

#include "base/catalog_scan.h"
#include "base/execute.h"
#include "base/extension.h"

oldest_key *
read_oldest_key(HeapTuple row, Relation table)
{
	oldest_key *found = palloc(sizeof *found);
	Datum values[Natts_ue_oldest_keys];

	if (!extension_read_row(values, Natts_ue_oldest_keys, row, table) ||
		!key_from_columns(&found->key, TextDatumGetCString(values[Anum_ue_oldest_keys_keyring - 1]),
						  DatumGetInt64(values[Anum_ue_oldest_keys_epoch - 1]),
						  TextDatumGetCString(values[Anum_ue_oldest_keys_key_id - 1])))
		ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				errmsg("a row of ue_oldest_keys does not name a key"));
	found->is_proved = DatumGetBool(values[Anum_ue_oldest_keys_is_proved - 1]);
	return found;
}

static int
compare_keyrings(const void *key, const void *cell)
{
	const oldest_key *other = lfirst((const ListCell *) cell);

	return memcmp(((const ue_key_name *) key)->keyring, other->key.keyring, UE_KEYRING_BYTES);
}

static int
compare_keys(const ListCell *a, const ListCell *b)
{
	const ue_key_name *left = &((const oldest_key *) lfirst(a))->key;
	const ue_key_name *right = &((const oldest_key *) lfirst(b))->key;
	int order = compare_keyrings(left, b);

	return order != 0 ? order : (left->epoch < right->epoch) - (left->epoch > right->epoch);
}

/* Of one keyring, or of all if that is NULL. */
static List *
read_oldest_keys(Oid schema, const ue_key_name *of_keyring, Snapshot snapshot)
{
	if (!extension_keeps_records(schema))
		return NIL;
	snapshot = IsMVCCSnapshot(snapshot) ? RegisterSnapshot(snapshot) : snapshot;

	Oid table = extension_relation(schema, "ue_oldest_keys");
	catalog_scan scan =
		of_keyring == NULL
			? catalog_scan_all(table, snapshot)
			: catalog_scan_by_text(table, extension_relation(schema, "ue_oldest_keys_pkey"),
								   Anum_ue_oldest_keys_keyring, ue_key_to_text(of_keyring).keyring,
								   snapshot);
	List *rows = NIL;
	List *latest = NIL;

	while (catalog_scan_next(&scan) != NULL)
		rows = lappend(rows, read_oldest_key(scan.row, scan.catalog));
	if (IsMVCCSnapshot(snapshot))
		UnregisterSnapshot(snapshot);
	list_sort(rows, compare_keys);
	foreach_ptr (oldest_key, row, rows)
		if (latest == NIL || compare_keyrings(&row->key, list_last_cell(latest)) != 0)
			latest = lappend(latest, row);
	return latest;
}

List *
list_oldest_keys(Oid schema, Snapshot snapshot)
{
	return read_oldest_keys(schema, NULL, snapshot);
}

const oldest_key *
find_oldest_key(const List *keys, const ue_key_name *of_keyring)
{
	const ListCell *found = keys == NIL ? NULL
										: bsearch(of_keyring, keys->elements, list_length(keys),
												  sizeof(ListCell), compare_keyrings);

	return found != NULL ? lfirst(found) : NULL;
}

const oldest_key *
oldest_key_of(Oid schema, const ue_key_name *of_keyring, Snapshot snapshot)
{
	return find_oldest_key(read_oldest_keys(schema, of_keyring, snapshot), of_keyring);
}

const char *
keys_as_json(const List *keys)
{
	StringInfoData rows;

	initStringInfo(&rows);
	foreach_ptr (const ue_key_name, key, keys)
	{
		ue_key_text printed = ue_key_to_text(key);

		appendStringInfo(&rows, "%s{\"keyring\": \"%s\", \"epoch\": %u, \"key_id\": \"%s\"}",
						 rows.len > 0 ? ", " : "", printed.keyring, key->epoch, printed.id);
	}
	return psprintf("[%s]", rows.data);
}

void
remove_oldest_keys(Oid schema, const List *of_keyrings)
{
	Oid table = extension_relation(schema, "ue_oldest_keys");

	execute_on_catalog(
		table,
		(sql_query){psprintf("DELETE FROM %s WHERE keyring IN (SELECT keyring FROM " KEYS_IN_JSON
							 ")",
							 relation_name(table)),
					{TEXT_PARAMETER(keys_as_json(of_keyrings))}});
}

/* A dirty snapshot shows the deleted rows as well, until the transaction commits. */
void
set_oldest_keys(Oid schema, const List *keys)
{
	Oid table = extension_relation(schema, "ue_oldest_keys");

	remove_oldest_keys(schema, keys);
	execute_on_catalog(table,
					   (sql_query){psprintf("INSERT INTO %s SELECT *, true FROM " KEYS_IN_JSON,
											relation_name(table)),
								   {TEXT_PARAMETER(keys_as_json(keys))}});
	/* The first message goes out at the commit, and reaches standbys.  Writers need one now. */
	CacheInvalidateRelcacheByRelid(table);
	SendSharedInvalidMessages(
		&(SharedInvalidationMessage){.rc = {SHAREDINVALRELCACHE_ID, MyDatabaseId, table}}, 1);
}
