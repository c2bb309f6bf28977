#include "worker_keys.h"

#include "access/xact.h"
#include "utils/memutils.h"
#include "utils/snapmgr.h"

#include "base/extension.h"
#include "metadata.h"

/* Both lie in the transaction's memory, which closes the connections when it ends. */
static List *names;
static List *open_transactions;
static Oid keys_schema;

/* The guard on ue_keys passes over a key that is there already, and refuses a rival. */
static void
insert_everywhere(const published_key *key)
{
	remote_statement insert = {
		psprintf("INSERT INTO %s (name, keyring, epoch, key_id, suite, owner, public_key) "
				 "VALUES ($1, $2, $3, $4, $5, $6, $7)",
				 extension_name(keys_schema, "ue_keys")),
		{AS_TEXT(key->name), AS_TEXT(key->keyring), AS_TEXT(psprintf(INT64_FORMAT, key->epoch)),
		 AS_TEXT(key->key_id), AS_TEXT(key->suite), AS_TEXT(key->owner),
		 datum_bytes(key->public_key)},
		7};

	for (int i = 0; i < list_length(open_transactions); i++)
		remote_continue(list_nth(open_transactions, i), insert);
	remotes_finish(open_transactions);
}

/* It reads the keys only now, so one that a savepoint has taken back is left out. */
static void
prepare_workers(void)
{
	MemoryContext caller = MemoryContextSwitchTo(TopTransactionContext);
	ListCell *cell;

	PushActiveSnapshot(GetLatestSnapshot());
	foreach (cell, citus_workers())
		open_transactions =
			lappend(open_transactions, citus_start(lfirst_int(cell), (remote_statement){"BEGIN"}));
	remotes_finish(open_transactions);
	foreach (cell, names)
	{
		const published_key *key = find_key(keys_schema, Anum_ue_keys_name, lfirst(cell),
											LATEST_EPOCH, GetActiveSnapshot());

		if (key != NULL)
			insert_everywhere(key);
	}
	PopActiveSnapshot();
	MemoryContextSwitchTo(caller);
}

/* After our own commit nothing may throw.  A rotation copies the key again before it starts. */
static void
commit_workers(void)
{
	for (int i = 0; i < list_length(open_transactions); i++)
	{
		const remote *worker = list_nth(open_transactions, i);
		PGresult *result = PQexec(worker->connection, "COMMIT");
		bool committed = PQresultStatus(result) == PGRES_COMMAND_OK;

		PQclear(result);
		if (!committed)
			ereport(WARNING, errmsg("%s may lack the key that was published", worker->server),
					errhint("Publish it again."), errhidesecrets());
	}
}

static void
at_transaction_end(XactEvent event, void *unused)
{
	if (names == NIL)
		return;
	if (event == XACT_EVENT_PRE_PREPARE)
		ereport(ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
				errmsg("cannot prepare a transaction that has published a key to Citus's workers"));
	if (event == XACT_EVENT_PRE_COMMIT)
	{
		prepare_workers();
		return;
	}
	if (event == XACT_EVENT_COMMIT)
		commit_workers();
	names = open_transactions = NIL;
}

void
copy_key_to_workers_at_commit(Oid schema, const char *name)
{
	static bool is_watching;

	if (citus_workers() == NIL)
		return;
	if (!is_watching)
		RegisterXactCallback(at_transaction_end, NULL);
	is_watching = true;

	MemoryContext caller = MemoryContextSwitchTo(TopTransactionContext);

	keys_schema = schema;
	names = lappend(names, pstrdup(name));
	MemoryContextSwitchTo(caller);
}
