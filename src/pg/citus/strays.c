#include "strays.h"

#include "base/extension.h"
#include "metadata.h"

static const char show_everything[] =
	"SELECT pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', false), "
	"pg_catalog.set_config('citus.show_shards_for_app_name_prefixes', '*', false)";

/* A shard's name ends in its id. */
static const char find_strays[] =
	"WITH RECURSIVE types (type) AS (SELECT $1::regtype::oid "
	"UNION SELECT oid FROM pg_type, types WHERE type IN (typbasetype, typelem)) "
	"SELECT oid::regclass FROM pg_class c WHERE relkind IN ('r', 'm') "
	"AND oid IN (SELECT attrelid FROM pg_attribute JOIN types ON type = atttypid) "
	"AND oid NOT IN (SELECT logicalrelid FROM pg_dist_partition) "
	"AND (substring(relname::text, '_([0-9]+)$') = ANY ($2::text[])) IS NOT TRUE ORDER BY relname";

typedef struct search
{
	const remote *worker;
	List **sentences;
} search;

char *
describe_stray_table(const char *name, const char *server)
{
	return psprintf(
		"Table %s on %s is no shard in use, so no rotation reaches it. Call "
		"citus_cleanup_orphaned_resources(), and deal with the table there if it stays.",
		name, server);
}

static void
receive_stray(const PGresult *row, void *argument)
{
	const search *s = argument;

	*s->sentences =
		lappend(*s->sentences, describe_stray_table(PQgetvalue(row, 0, 0), s->worker->server));
}

static void
wait_for(remote *worker)
{
	while (remotes_advance(list_make1(worker), INT_MAX))
		continue;
}

List *
describe_stray_tables(Oid schema)
{
	List *sentences = NIL;
	ListCell *cell;

	foreach (cell, citus_all_workers())
	{
		remote *worker = citus_start(lfirst_int(cell), (remote_statement){show_everything});
		search s = {worker, &sentences};

		wait_for(worker);
		if (worker->error == NULL)
			remote_continue(worker,
							(remote_statement){find_strays,
											   {AS_TEXT(extension_name(schema, "ue_ciphertext")),
												AS_TEXT(citus_shard_ids_on(lfirst_int(cell)))},
											   2,
											   .receive = receive_stray,
											   .argument = &s});
		wait_for(worker);
		if (worker->error != NULL)
			sentences =
				lappend(sentences, psprintf("A worker could not be searched, %s. Start it, or call "
											"citus_remove_node().",
											worker->error));
	}
	return sentences;
}
