#include "worker_keys.h"

#include "access/xact.h"
#include "miscadmin.h"
#include "storage/pmsignal.h"
#include "utils/memutils.h"
#include "utils/resowner.h"
#include "utils/snapmgr.h"

#include "base/extension.h"
#include "metadata.h"

/* The lists lie in the transaction's memory, which closes the connections when it ends. */
static struct
{
	Oid schema;
	List *names;
	List *inserts;
	List *workers;
	bool is_committed;
} pending;

/* The guard on ue_keys passes over a key that is there already, and refuses a rival. */
static remote_statement *
inserting(Oid schema, const published_key *key)
{
	remote_statement *insert = palloc(sizeof *insert);

	*insert = (remote_statement){
		psprintf("INSERT INTO %s (name, keyring, epoch, key_id, suite, owner, public_key) "
				 "VALUES ($1, $2, $3, $4, $5, $6, $7)",
				 extension_name(schema, "ue_keys")),
		{AS_TEXT(key->name), AS_TEXT(key->keyring), AS_NUMBER(key->epoch), AS_TEXT(key->key_id),
		 AS_TEXT(key->suite), AS_TEXT(key->owner), datum_bytes(key->public_key)},
		7};
	return insert;
}

static List *
connect_to_workers(void)
{
	List *nodes = citus_workers(false);
	List *workers = NIL;

	foreach_int (node, nodes)
		workers = lappend(workers, citus_start(node, (remote_statement){"SELECT"}));
	remotes_wait(workers);
	return workers;
}

/*
 * Returns the ids of those that it has warned of.  After a commit nothing may throw,
 * and interrupts are held; so it looks for them by itself, as the wait for a standby does.
 */
static List *
deliver(const List *inserts, const List *workers)
{
	bool is_interrupted = false;
	List *lacking = NIL;

	for (int i = 0; i < list_length(inserts) && !is_interrupted; i++)
	{
		foreach_ptr (remote, worker, workers)
			remote_continue(worker, *(remote_statement *) list_nth(inserts, i));
		while (!is_interrupted && remotes_advance(workers, POLL_MILLISECONDS))
			is_interrupted = QueryCancelPending || ProcDiePending || !PostmasterIsAlive();
	}
	foreach_ptr (const remote, worker, workers)
	{
		if (worker->error == NULL && !is_interrupted)
			continue;
		ereport(WARNING, errcode(ERRCODE_CONNECTION_FAILURE),
				errmsg("%s may lack the key that was published", worker->server),
				worker->error != NULL ? errdetail("Copying it failed %s", worker->error) : 0,
				errhint("Publish it again."), errhidesecrets());
		lacking = lappend_int(lacking, worker->node);
	}
	return lacking;
}

List *
copy_keys_to_workers(Oid schema, const List *of_keyrings)
{
	List *inserts = NIL;

	foreach_ptr (const ue_key_name, of_keyring, of_keyrings)
	{
		const published_key *key = find_key_of_keyring(schema, of_keyring, LATEST_EPOCH);

		if (key != NULL)
			inserts = lappend(inserts, inserting(schema, key));
	}
	return inserts != NIL ? deliver(inserts, connect_to_workers()) : NIL;
}

/* It reads the keys only now, so one that a savepoint has taken back is left out. */
static void
prepare_to_copy(void)
{
	MemoryContext caller = MemoryContextSwitchTo(TopTransactionContext);

	PushActiveSnapshot(GetLatestSnapshot());
	foreach_ptr (const char, name, pending.names)
	{
		const published_key *key =
			find_key(pending.schema, Anum_ue_keys_name, name, LATEST_EPOCH, GetActiveSnapshot());

		if (key != NULL)
			pending.inserts = lappend(pending.inserts, inserting(pending.schema, key));
	}
	pending.workers = connect_to_workers();
	remotes_finish(pending.workers);
	PopActiveSnapshot();
	MemoryContextSwitchTo(caller);
}

static void
at_transaction_end(XactEvent event, void *unused)
{
	if (pending.names == NIL)
		return;
	if (event == XACT_EVENT_PRE_PREPARE)
		ereport(ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
				errmsg("cannot prepare a transaction that has published a key to Citus's workers"));
	if (event == XACT_EVENT_PRE_COMMIT)
		prepare_to_copy();
	else if (event == XACT_EVENT_COMMIT)
		pending.is_committed = true;
	else
		memset(&pending, 0, sizeof pending);
}

/*
 * By now Citus has committed its own transactions on the workers, which may have made or locked
 * ue_keys there; and nobody here waits for us.
 */
static void
after_commit(ResourceReleasePhase phase, bool is_commit, bool is_top_level, void *unused)
{
	const List *inserts = pending.inserts;
	const List *workers = pending.workers;

	if (!pending.is_committed || phase != RESOURCE_RELEASE_AFTER_LOCKS)
		return;
	memset(&pending, 0, sizeof pending);
	(void) deliver(inserts, workers);
}

void
copy_key_to_workers_at_commit(Oid schema, const char *name)
{
	static bool is_watching;

	if (citus_workers(false) == NIL)
		return;
	if (!is_watching)
	{
		RegisterXactCallback(at_transaction_end, NULL);
		RegisterResourceReleaseCallback(after_commit, NULL);
	}
	is_watching = true;

	MemoryContext caller = MemoryContextSwitchTo(TopTransactionContext);

	pending.schema = schema;
	pending.names = lappend(pending.names, pstrdup(name));
	MemoryContextSwitchTo(caller);
}
