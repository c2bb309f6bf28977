#include "metadata.h"

#include "catalog/pg_authid.h"
#include "catalog/pg_namespace.h"
#include "miscadmin.h"
#include "utils/lsyscache.h"

#include "base/catalog_scan.h"
#include "base/execute.h"

#define Anum_pg_dist_partition_logicalrelid 1

/* shard_name() leaves the schema out if that is public.  A join could pair it with another's. */
#define SHARD_NAME                                                                                 \
	"(SELECT CASE nspname WHEN 'public' THEN 'public.' ELSE '' END FROM pg_class c "               \
	"JOIN pg_namespace n ON n.oid = relnamespace WHERE c.oid = logicalrelid) "                     \
	"|| shard_name(logicalrelid, shardid)"

static Oid
citus_catalog(const char *name)
{
	return get_relname_relid(name, PG_CATALOG_NAMESPACE);
}

bool
citus_holds_rows_of(Oid relation, Snapshot snapshot)
{
	Oid tables = citus_catalog("pg_dist_partition");
	bool found = false;

	if (!OidIsValid(tables))
		return false;

	catalog_scan scan =
		catalog_scan_by_oid(tables, citus_catalog("pg_dist_partition_logical_relid_index"),
							Anum_pg_dist_partition_logicalrelid, relation, snapshot);

	while (catalog_scan_next(&scan) != NULL)
		found = true;
	return found;
}

/* As execute_for_texts().  The query may use $1. */
static List *
ask_citus(const char *sql, int64 argument)
{
	if (!OidIsValid(citus_catalog("pg_dist_partition")))
		return NIL;
	return execute_for_texts(BOOTSTRAP_SUPERUSERID,
							 (sql_query){sql, {INT8_PARAMETER(argument)}, GetLatestSnapshot()});
}

static int64
number_in(char *const *row, int column)
{
	return strtoi64(row[column], NULL, 10);
}

static List *
local_shards(bool only_orphans)
{
	List *rows = ask_citus(
		"SELECT shard::text FROM pg_dist_shard, CAST(to_regclass(" SHARD_NAME ") AS oid) shard "
		"WHERE shard IS NOT NULL AND ($1 = 0 OR shardid NOT IN "
		"(SELECT shardid FROM pg_dist_placement JOIN pg_dist_local_group USING (groupid)))",
		only_orphans);
	List *shards = NIL;
	ListCell *cell;

	foreach (cell, rows)
		shards = lappend_oid(shards, (Oid) number_in(lfirst(cell), 0));
	return shards;
}

List *
citus_local_shards(void)
{
	return local_shards(false);
}

List *
citus_local_orphans(void)
{
	return local_shards(true);
}

List *
citus_placements(Oid relation)
{
	List *rows = ask_citus(
		"SELECT placementid::text, shardid::text, nodeid::text, " SHARD_NAME " FROM pg_dist_shard"
		" LEFT JOIN (pg_dist_placement JOIN pg_dist_node USING (groupid)) USING (shardid) "
		"WHERE logicalrelid::oid = $1::oid AND noderole IS DISTINCT FROM 'secondary' "
		"ORDER BY pg_dist_shard.shardid, pg_dist_placement.placementid",
		relation);
	List *placements = NIL;

	for (int i = 0; i < list_length(rows) && ((char **) list_nth(rows, i))[0] != NULL; i++)
	{
		char **row = list_nth(rows, i);
		placement *before = i > 0 ? llast(placements) : NULL;
		placement *p = palloc(sizeof *p);

		*p = (placement){number_in(row, 0), number_in(row, 1), (int) number_in(row, 2), row[3]};
		p->is_first = before == NULL || before->shard != p->shard;
		if (!p->is_first)
			p->is_replicated = before->is_replicated = true;
		placements = lappend(placements, p);
	}
	if (rows == NIL || list_length(placements) < list_length(rows))
		ereport(ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				errmsg("Citus does not say where each of the table's shards is"), errhidesecrets());
	return placements;
}

bool
same_placements(const List *a, const List *b)
{
	bool same = list_length(a) == list_length(b);

	for (int i = 0; same && i < list_length(a); i++)
		same = ((placement *) list_nth(a, i))->id == ((placement *) list_nth(b, i))->id &&
			   ((placement *) list_nth(a, i))->node == ((placement *) list_nth(b, i))->node;
	return same;
}

static List *
workers(bool with_disabled)
{
	List *nodes = NIL;
	ListCell *cell;

	foreach (cell, ask_citus("SELECT nodeid::text FROM pg_dist_node WHERE (isactive OR $1 <> 0) "
							 "AND noderole = 'primary' AND groupid <> 0 "
							 "AND (SELECT groupid FROM pg_dist_local_group) = 0",
							 with_disabled))
		nodes = lappend_int(nodes, (int) number_in(lfirst(cell), 0));
	return nodes;
}

List *
citus_workers(void)
{
	return workers(false);
}

List *
citus_all_workers(void)
{
	return workers(true);
}

const char *
citus_shard_ids_on(int node)
{
	char **row = linitial(ask_citus("SELECT ARRAY(SELECT shardid FROM pg_dist_placement "
									"JOIN pg_dist_node USING (groupid) WHERE nodeid = $1)::text",
									node));

	return row[0];
}

static void
append_keyword(StringInfo conninfo, const char *keyword, const char *value)
{
	appendStringInfo(conninfo, " %s='", keyword);
	for (; *value != '\0'; value++)
		appendStringInfo(conninfo, "%s%c", *value == '\'' || *value == '\\' ? "\\" : "", *value);
	appendStringInfoChar(conninfo, '\'');
}

remote *
citus_start(int node, remote_statement statement)
{
	enum
	{
		HOST,
		PORT,
		ROLE,
		DATABASE,
		SETTINGS,
		TIMEOUT
	};

	/* Node 0 in pg_dist_authinfo stands for all, and -1 for the one that connects to itself. */
	List *rows = ask_citus(
		"SELECT nodename, nodeport::text, role::text, current_database()::text, "
		"concat_ws(' ', current_setting('citus.node_conninfo'), (SELECT authinfo FROM "
		"pg_dist_authinfo a WHERE rolename = role AND (a.nodeid IN (n.nodeid, 0) OR a.nodeid = -1 "
		"AND groupid = (SELECT groupid FROM pg_dist_local_group)) "
		"ORDER BY a.nodeid = 0, a.nodeid LIMIT 1)), "
		"(SELECT setting FROM pg_settings WHERE name = 'citus.node_connection_timeout') "
		"FROM pg_dist_node n, pg_extension, pg_get_userbyid(extowner) role "
		"WHERE extname = 'citus' AND nodeid = $1",
		node);
	StringInfoData conninfo;

	if (rows == NIL)
		ereport(ERROR, errcode(ERRCODE_CONNECTION_EXCEPTION),
				errmsg("Citus's node %d was removed meanwhile", node), errhidesecrets());

	char **row = linitial(rows);

	initStringInfo(&conninfo);
	appendStringInfoString(&conninfo, row[SETTINGS]);
	append_keyword(&conninfo, "host", row[HOST]);
	append_keyword(&conninfo, "port", row[PORT]);
	append_keyword(&conninfo, "user", row[ROLE]);
	append_keyword(&conninfo, "dbname", row[DATABASE]);

	remote *started = remote_start(psprintf("node %s:%s", row[HOST], row[PORT]), conninfo.data,
								   (int) number_in(row, TIMEOUT), statement);

	/* They may hold a password. */
	ue_wipe(conninfo.data, conninfo.len);
	ue_wipe(row[SETTINGS], strlen(row[SETTINGS]));
	return started;
}
