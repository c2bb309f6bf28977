#include "metadata.h"

#include "catalog/pg_authid.h"
#include "common/hashfn.h"
#include "mb/pg_wchar.h"
#include "utils/array.h"
#include "utils/fmgroids.h"
#include "utils/guc.h"
#include "utils/lsyscache.h"

#include "base/catalog_scan.h"
#include "base/execute.h"

#define Anum_pg_dist_partition_logicalrelid 1

static Oid
citus_catalog(const char *name)
{
	return get_relname_relid(name, PG_CATALOG_NAMESPACE);
}

bool
citus_is_installed(void)
{
	return OidIsValid(citus_catalog("pg_dist_partition"));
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
	if (!citus_is_installed())
		return NIL;
	return execute_for_texts(BOOTSTRAP_SUPERUSERID,
							 (sql_query){sql, {INT8_PARAMETER(argument)}, GetLatestSnapshot()});
}

static int64
number_in(char *const *row, int column)
{
	return strtoi64(row[column], NULL, 10);
}

/*
 * Without its schema, which is its table's.  Citus's own function fails for a table that has just
 * been dropped, whereas this gives a name that nothing has.
 */
static const char *
shard_name(Oid table, const char *shard_id)
{
	const char *name = get_rel_name(table);
	int length = name != NULL ? (int) strlen(name) : 0;
	int room = NAMEDATALEN - (int) sizeof "_" - (int) strlen(shard_id);

	if (length <= room)
		return name != NULL ? psprintf("%s_%s", name, shard_id) : "";
	return psprintf("%.*s_%08x_%s", pg_mbcliplen(name, length, room - (int) strlen("_01234567")),
					name, hash_bytes((const unsigned char *) name, length), shard_id);
}

/* Citus hides shards from queries on pg_class. */
List *
citus_local_shards(bool only_orphans)
{
	List *rows = ask_citus(
		"SELECT logicalrelid::oid::text, shardid::text FROM pg_dist_shard "
		"WHERE $1 = 0 OR shardid NOT IN "
		"(SELECT shardid FROM pg_dist_placement JOIN pg_dist_local_group USING (groupid))",
		only_orphans);
	List *shards = NIL;

	for (int i = 0; i < list_length(rows); i++)
	{
		char **row = list_nth(rows, i);
		Oid table = (Oid) number_in(row, 0);
		Oid shard = get_relname_relid(shard_name(table, row[1]), get_rel_namespace(table));

		if (OidIsValid(shard))
			shards = lappend_oid(shards, shard);
	}
	return shards;
}

List *
citus_placements(Oid relation, bool missing_ok)
{
	List *rows =
		ask_citus("SELECT placementid::text, shardid::text, nodeid::text FROM pg_dist_shard "
				  "LEFT JOIN (pg_dist_placement JOIN pg_dist_node USING (groupid)) USING (shardid) "
				  "WHERE logicalrelid::oid = $1::oid AND noderole IS DISTINCT FROM 'secondary' "
				  "ORDER BY pg_dist_shard.shardid, pg_dist_placement.placementid",
				  relation);
	const char *schema = get_namespace_name(get_rel_namespace(relation));
	List *placements = NIL;

	for (int i = 0; i < list_length(rows) && ((char **) list_nth(rows, i))[0] != NULL; i++)
	{
		char **row = list_nth(rows, i);
		placement *before = i > 0 ? llast(placements) : NULL;
		placement *p = palloc(sizeof *p);

		*p = (placement){number_in(row, 0), number_in(row, 1), (int) number_in(row, 2),
						 quote_qualified_identifier(schema, shard_name(relation, row[1]))};
		p->is_first = before == NULL || before->shard != p->shard;
		if (!p->is_first)
			p->is_replicated = before->is_replicated = true;
		placements = lappend(placements, p);
	}
	if ((rows == NIL && !missing_ok) || list_length(placements) < list_length(rows))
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

const char *
names_of_placements(const List *placements)
{
	Datum *names = palloc(list_length(placements) * sizeof *names);

	for (int i = 0; i < list_length(placements); i++)
		names[i] = CStringGetTextDatum(((placement *) list_nth(placements, i))->name);
	return OidOutputFunctionCall(
		F_ARRAY_OUT, PointerGetDatum(construct_array(names, list_length(placements), TEXTOID, -1,
													 false, TYPALIGN_INT)));
}

static bool
go_together(const placement *a, const placement *b, bool by_kind)
{
	return a->node == b->node &&
		   (!by_kind || (a->is_replicated == b->is_replicated && a->is_first == b->is_first));
}

/* Lists of placements that one statement can take. */
List *
group_placements(const List *placements, bool by_kind)
{
	List *groups = NIL;

	foreach_ptr (placement, p, placements)
	{
		int g = 0;

		while (g < list_length(groups) && !go_together(linitial(list_nth(groups, g)), p, by_kind))
			g++;
		if (g == list_length(groups))
			groups = lappend(groups, NIL);
		lfirst(list_nth_cell(groups, g)) = lappend(list_nth(groups, g), p);
	}
	return groups;
}

List *
citus_workers(bool with_disabled)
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

int
citus_coordinator(void)
{
	List *rows =
		ask_citus("SELECT coalesce((SELECT min(nodeid) FROM pg_dist_node WHERE groupid = 0 "
				  "AND noderole = 'primary'), 0)::text "
				  "FROM pg_dist_local_group WHERE groupid <> 0",
				  0);

	return rows != NIL ? (int) number_in(linitial(rows), 0) : -1;
}

const char *
citus_shard_ids_on(int node)
{
	char **row = linitial(ask_citus("SELECT ARRAY(SELECT shardid FROM pg_dist_placement "
									"JOIN pg_dist_node USING (groupid) WHERE nodeid = $1)::text",
									node));

	return row[0];
}

/* Then Citus keeps that for TLS and the password file, and gives the node's name as its address. */
static bool
names_a_host(const char *conninfo)
{
	PQconninfoOption *options = PQconninfoParse(conninfo, NULL);
	bool found = false;

	for (const PQconninfoOption *o = options; o != NULL && o->keyword != NULL; o++)
		found = found || (strcmp(o->keyword, "host") == 0 && o->val != NULL && o->val[0] != '\0');
	PQconninfoFree(options);
	return found;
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
		SECRETS,
		TIMEOUT
	};

	/* Node 0 in pg_dist_authinfo stands for all, and -1 for this server by its own name. */
	List *rows = ask_citus(
		"SELECT nodename, nodeport::text, role::text, current_database()::text, "
		"coalesce((SELECT authinfo FROM pg_dist_authinfo a WHERE rolename = role AND a.nodeid IN "
		"(0, CASE WHEN nodename = current_setting('citus.local_hostname') "
		"AND nodeport = current_setting('port')::int THEN -1 ELSE n.nodeid END) "
		"ORDER BY a.nodeid = 0 LIMIT 1), ''), "
		"(SELECT setting FROM pg_settings WHERE name = 'citus.node_connection_timeout') "
		"FROM pg_dist_node n, pg_extension, pg_get_userbyid(extowner) role "
		"WHERE extname = 'citus' AND nodeid = $1",
		node);
	const char *common = GetConfigOption("citus.node_conninfo", false, false);

	if (rows == NIL)
		ereport(ERROR, errcode(ERRCODE_CONNECTION_EXCEPTION),
				errmsg("Citus's node %d was removed meanwhile", node), errhidesecrets());

	char **row = linitial(rows);
	char *conninfo = psprintf("application_name=ue %s %s", common, row[SECRETS]);
	remote *started = remote_start(
		&(node_address){conninfo, names_a_host(common) ? "hostaddr" : "host", row[HOST], row[PORT],
						row[ROLE], row[DATABASE], (int) number_in(row, TIMEOUT)},
		statement);

	started->node = node;
	ue_wipe(conninfo, strlen(conninfo));
	ue_wipe(row[SECRETS], strlen(row[SECRETS]));
	return started;
}
