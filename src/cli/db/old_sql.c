#include "old_sql.h"

/* The caller's keyrings as a literal, and whether those of the last survey are among them. */
static const rows *
ask_for_keyrings(database *db)
{
	const char *sql = format_text(
		"SELECT quote_literal(owned), owned @> %s FROM (SELECT ARRAY(SELECT keyring "
		"    FROM (SELECT DISTINCT ON (keyring) keyring, name, owner FROM %s.ue_keys "
		"    ORDER BY keyring, epoch DESC) k, %s o WHERE is_caller)) a (owned)",
		db->surveyed_keyrings != NULL ? db->surveyed_keyrings : "'{}'", db->schema, old_owner(db));

	return database_try_read(db, COMMAND(sql));
}

bool
old_survey_holds(database *db)
{
	const rows *now = db->surveyed_keyrings != NULL ? ask_for_keyrings(db) : NULL;

	if (now != NULL && !row_flag(now, 0, 1))
		complain("%s: a name has changed owners meanwhile\nhint: run this again", db->name);
	return db->surveyed_keyrings == NULL || (now != NULL && row_flag(now, 0, 1));
}

/* ue_status_part fails for any table that it cannot read, unless the catalog shows why. */
const char *
old_survey(database *db)
{
	const char *left_out = db->stored_elsewhere;
	const rows *owned = ask_for_keyrings(db);

	db->surveyed_keyrings = owned != NULL ? row_text(owned, 0, 0) : NULL;
	return format_text(
		"(SELECT s.*, NULL::pg_catalog.int8 AS n_envelopes, "
		"    NULL::pg_catalog.int8 AS n_rotated_envelopes, "
		"    CASE WHEN n_values IS NULL AND is_readable THEN %s END AS counted_keyrings, "
		"    CASE WHEN n_values IS NULL "
		"        THEN 'See any warning above, or ask as a role that may read all of it.' "
		"    END AS why_not_counted, "
		"    CASE WHEN is_ours IS NOT TRUE "
		"        THEN 'Rotate it as its owner, where it is stored; refresh a materialized view.' "
		"    END AS why_not_rotated "
		"FROM %s.ue_status_%s($1::pg_catalog.int4, $2::pg_catalog.int4%s) s "
		"LEFT JOIN (SELECT oid, "
		"    relkind OPERATOR(pg_catalog.=) 'r' "
		"        AND pg_catalog.pg_has_role(relowner, 'USAGE') AS is_ours, "
		"    relkind OPERATOR(pg_catalog.<>) 'f' AND (relpersistence OPERATOR(pg_catalog.=) 'p' "
		"        OR relpersistence OPERATOR(pg_catalog.=) 'u' "
		"        AND NOT pg_catalog.pg_is_in_recovery()) AS is_readable "
		"FROM pg_catalog.pg_class) c ON oid OPERATOR(pg_catalog.=) relation::pg_catalog.oid)",
		owned != NULL ? row_text(owned, 0, 0) : "'{}'", db->schema,
		left_out != NULL ? "without" : "part",
		left_out != NULL ? format_text(", '%s'::pg_catalog.regclass[]", left_out) : "");
}

const char *
old_owner(const database *db)
{
	const char *renamed = db->minor_version == 0
							  ? "NULL"
							  : format_text("(SELECT role::name FROM %s.ue_key_owners "
											"WHERE (name, owner) = (k.name, k.owner))",
											db->schema);

	return format_text(
		"LATERAL (SELECT present AS owner, EXISTS (SELECT FROM pg_roles WHERE rolname = present "
		"AND pg_has_role(oid, 'USAGE') OR rolname = current_user AND rolsuper) AS is_caller "
		"FROM coalesce(%s, k.owner) present)",
		renamed);
}

/* A node that does not answer has an error for its size, and reading it will say so. */
rows *
old_extents_of(database *db, const char *oid)
{
	static const char of_shards[] =
		"SELECT format('%s on %s:%s', shard_name(logicalrelid, shardid), nodename, nodeport), "
		"placementid << 32, (placementid << 32) + 1 + "
		"CASE WHEN success THEN result::int8 ELSE 0 END / current_setting('block_size')::int, true "
		"FROM pg_dist_shard JOIN pg_dist_shard_placement USING (shardid) "
		"LEFT JOIN run_command_on_placements($1::regclass, 'SELECT pg_relation_size(%L)') "
		"USING (shardid, nodename, nodeport) WHERE logicalrelid = $1::regclass";
	static const char of_table[] =
		"SELECT $1::regclass, 0, "
		"1 + pg_relation_size($1::regclass) / current_setting('block_size')::int, false";
	rows *shards = db->has_citus ? database_try_read(db, QUERY(of_shards, TEXT(oid))) : NULL;

	if (db->has_citus && (shards == NULL || shards->count > 0))
		return shards;
	return database_try_read(db, QUERY(of_table, TEXT(oid)));
}
