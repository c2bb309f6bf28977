#include "worker_fences.h"

#include "base/execute.h"
#include "base/extension.h"
#include "metadata.h"

static List *
start_on_workers(const List *nodes, remote_statement statement)
{
	List *workers = NIL;

	foreach_int (node, nodes)
		workers = lappend(workers, citus_start(node, statement));
	return workers;
}

static void
continue_on(const List *workers, remote_statement statement)
{
	remotes_finish(workers);
	foreach_ptr (remote, worker, workers)
		remote_continue(worker, statement);
}

static remote_statement
about_keys(const char *sql, const List *keys)
{
	return (remote_statement){sql, {AS_TEXT(keys_as_json(keys))}, 1, .uses_catalogs = true};
}

/*
 * Once a worker has any row, it asks the coordinator for none.  So it first gets all of them.  The
 * table's guard marks them as not proved there.
 */
static remote_statement
catching_up(Oid schema)
{
	Oid table = extension_relation(schema, "ue_oldest_keys");
	const char *sql =
		psprintf("SELECT coalesce(json_agg(k), '[]')::text FROM %s k", relation_name(table));
	char **row = linitial(
		execute_for_texts(relation_owner(table),
						  (sql_query){sql, .snapshot = GetLatestSnapshot(), .means = {{table}}}));

	return (remote_statement){
		psprintf("INSERT INTO %1$s SELECT * FROM json_populate_recordset(NULL::%1$s, $1::json) "
				 "WHERE (keyring, epoch) NOT IN (SELECT keyring, epoch FROM %1$s) "
				 "ON CONFLICT DO NOTHING",
				 relation_name(table)),
		{AS_TEXT(row[0])},
		1,
		.uses_catalogs = true};
}

void
retire_on_workers(Oid schema, const List *keys, work_function proof, void *argument)
{
	List *nodes = citus_workers(true);
	List *workers = nodes != NIL ? start_on_workers(nodes, catching_up(schema)) : NIL;

	continue_on(workers, (remote_statement){"BEGIN"});
	continue_on(
		workers,
		about_keys(psprintf("SELECT %s(array_agg(keyring), array_agg(epoch), array_agg(key_id)) "
							"FROM " KEYS_IN_JSON,
							extension_name(schema, "ue_retire_shards")),
				   keys));
	remotes_finish(workers);
	proof(argument);
	if (list_difference_int(citus_workers(true), nodes) != NIL)
		fail_for_change("the list of Citus's workers");
	/* So that none commits if another was lost during the proof. */
	continue_on(workers, (remote_statement){"SELECT"});
	continue_on(workers, (remote_statement){"COMMIT"});
	remotes_finish(workers);
}

static void
count_row(const PGresult *row, void *count)
{
	++*(int *) count;
}

bool
workers_have_retired(Oid schema, const List *keys)
{
	List *nodes = citus_workers(true);
	int found = 0;
	remote_statement asking =
		about_keys(psprintf("SELECT FROM %s NATURAL JOIN " KEYS_IN_JSON " WHERE is_proved",
							extension_name(schema, "ue_oldest_keys")),
				   keys);

	asking.receive = count_row;
	asking.argument = &found;
	remotes_wait(start_on_workers(nodes, asking));
	return found == list_length(nodes) * list_length(keys);
}

void
unretire_on_workers(Oid schema, const ue_key_name *of_keyring)
{
	remotes_finish(
		start_on_workers(citus_workers(true),
						 (remote_statement){psprintf("DELETE FROM %s WHERE keyring = $1",
													 extension_name(schema, "ue_oldest_keys")),
											{AS_TEXT(pstrdup(ue_key_to_text(of_keyring).keyring))},
											1,
											.uses_catalogs = true}));
}

static void
receive_key(const PGresult *row, void *keys)
{
	oldest_key *found = palloc0(sizeof *found);

	if (key_from_columns(&found->key, PQgetvalue(row, 0, 0),
						 strtoi64(PQgetvalue(row, 0, 1), NULL, 10), PQgetvalue(row, 0, 2)))
		*(List **) keys = lappend(*(List **) keys, found);
}

/* To refuse would stop every write in a cluster where nothing is retired. */
List *
ask_coordinator_for_oldest_keys(Oid schema)
{
	int node = citus_coordinator();
	List *keys = NIL;

	if (node < 0)
		return NIL;

	remote *coordinator =
		node == 0
			? NULL
			: citus_start(node,
						  (remote_statement){
							  psprintf("SELECT DISTINCT ON (keyring) keyring, epoch, key_id "
									   "FROM %s ORDER BY keyring, epoch DESC",
									   extension_name(schema, "ue_oldest_keys")),
							  .uses_catalogs = true, .receive = receive_key, .argument = &keys});

	if (coordinator != NULL)
		remotes_wait(list_make1(coordinator));
	if (coordinator == NULL || coordinator->error != NULL)
		ereport(
			WARNING, errcode(ERRCODE_CONNECTION_FAILURE),
			errmsg("this worker cannot learn which keys are retired, so its fences refuse none"),
			coordinator != NULL ? errdetail("Asking failed %s", coordinator->error)
								: errdetail("Citus does not know the coordinator's address."),
			errhint("Run \"ue retire\" on the coordinator."), errhidesecrets());
	return keys;
}
