#include "strays.h"

#include "access/table.h"
#include "access/tableam.h"

#include "base/extension.h"
#include "metadata.h"

/* A shard's name ends in its id. */
static const char find_strays[] =
	"WITH RECURSIVE types (type) AS (SELECT $1::regtype::oid "
	"UNION SELECT oid FROM pg_type, types WHERE type IN (typbasetype, typelem)) "
	"SELECT oid::regclass FROM pg_class c WHERE relkind IN ('r', 'm') "
	"AND oid IN (SELECT attrelid FROM pg_attribute JOIN types ON type = atttypid) "
	"AND oid NOT IN (SELECT logicalrelid FROM pg_dist_partition) "
	"AND (substring(relname::text, '_([0-9]+)$') = ANY ($2::text[])) IS NOT TRUE ORDER BY relname";

static char *
describe_stray_table(const char *name, const char *server)
{
	return psprintf(
		"Table %s on %s is no shard in use, so no rotation reaches it. Call "
		"citus_cleanup_orphaned_resources(), and deal with the table there if it stays.",
		name, server);
}

static void
receive_name(const PGresult *row, void *names)
{
	*(List **) names = lappend(*(List **) names, pstrdup(PQgetvalue(row, 0, 0)));
}

/* No query sees them and no rotation reaches them, but the old key opens them. */
static bool
has_leftover_rows(const encrypted_table *shell)
{
	Relation opened = try_table_open(shell->oid, AccessShareLock);
	bool has_blocks =
		opened != NULL && blocks_in(shell) > 0 && opened->rd_tableam->scan_set_tidrange != NULL;

	if (opened != NULL)
		table_close(opened, AccessShareLock);
	return has_blocks;
}

static List *
strays_here(Oid schema)
{
	chosen_tables with_orphans = {.all = true, .oids = citus_local_shards(true)};
	List *sentences = NIL;

	foreach_ptr (const encrypted_table, table,
				 list_encrypted_tables(schema, with_orphans, GetLatestSnapshot()))
	{
		if (list_member_oid(with_orphans.oids, table->oid))
			sentences = lappend(sentences, describe_stray_table(table->name, "the coordinator"));
		else if (table->storage->is_remote && has_leftover_rows(table))
			sentences =
				lappend(sentences,
						psprintf("Table %s still has its rows from before it was distributed. "
								 "Remove them with truncate_local_data_after_distributing_table().",
								 table->name));
	}
	return sentences;
}

List *
describe_strays(Oid schema)
{
	List *sentences = citus_is_installed() ? strays_here(schema) : NIL;

	foreach_int (node, citus_workers(true))
	{
		List *names = NIL;
		remote *worker =
			citus_start(node, (remote_statement){find_strays,
												 {AS_TEXT(extension_name(schema, "ue_ciphertext")),
												  AS_TEXT(citus_shard_ids_on(node))},
												 2,
												 .uses_catalogs = true,
												 .receive = receive_name,
												 .argument = &names});

		remotes_wait(list_make1(worker));
		foreach_ptr (const char, name, names)
			sentences = lappend(sentences, describe_stray_table(name, worker->server));
		if (worker->error != NULL)
			sentences =
				lappend(sentences, psprintf("A worker could not be searched, %s. Start it, or call "
											"citus_remove_node().",
											worker->error));
	}
	return sentences;
}
