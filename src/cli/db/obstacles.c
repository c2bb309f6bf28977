#include <string.h>

#include "column_record.h"
#include "obstacles.h"

#define MAX_LISTED 20

/* With the tree, each of its tables' column $2 as "col". */
#define WITH_COLUMNS                                                                               \
	WITH_TREE ", col AS (SELECT rel, relkind, reltype, a.* FROM tree "                             \
			  "JOIN pg_attribute a ON attrelid = oid AND attname = $2::text) "

static const char to_rewriting[] =
	"SELECT format('%s is not a table that this database stores', rel) FROM tree "
	"    WHERE relkind NOT IN ('r', 'p') "
	"UNION SELECT format('%s belongs to role %s', rel, relowner::regrole) FROM tree "
	"    WHERE NOT pg_has_role(relowner, 'USAGE') "
	"UNION SELECT format('this role lacks SELECT or UPDATE on %s, or USAGE on its schema', rel) "
	"    FROM tree WHERE pg_has_role(relowner, 'USAGE') "
	"    AND NOT (has_table_privilege(oid, 'SELECT') AND has_table_privilege(oid, 'UPDATE') "
	"        AND has_schema_privilege(relnamespace, 'USAGE')) "
	"UNION SELECT "
	"    format('row-level security on %s may hide rows from this role%s; use one with BYPASSRLS', "
	"        rel, ' (policy ' || (SELECT string_agg(quote_ident(polname), ', ') FROM pg_policy "
	"        WHERE polrelid = rel) || ')') FROM tree WHERE row_security_active(oid) "
	"UNION SELECT format('rule %I rewrites updates of %s', rulename, rel) FROM tree "
	"    JOIN pg_rewrite ON ev_class = rel AND ev_type = '2' AND ev_enabled <> 'D' "
	"UNION SELECT format('it is a generated column in %s', rel) FROM col WHERE attgenerated <> '' ";

static const char to_copying[] =
	"UNION SELECT format('it is in the partition key of %s', rel) FROM col "
	"    JOIN pg_depend ON classid = 'pg_class'::regclass "
	"    AND (objid, objsubid) = (attrelid, attnum) AND refobjid = attrelid AND deptype = 'i' "
	"UNION SELECT format('it has a security label in %s', rel) FROM col JOIN pg_seclabel "
	"    ON classoid = 'pg_class'::regclass AND (objoid, objsubid) = (attrelid, attnum) "
	"UNION SELECT format('%s inherits it from %s; name that table', rel, inhparent::regclass) "
	"    FROM col JOIN pg_inherits ON inhrelid = rel AND inhparent NOT IN (TABLE family) "
	"    WHERE EXISTS (SELECT FROM pg_attribute p "
	"        WHERE p.attrelid = inhparent AND p.attname = $2::text) "
	"UNION SELECT format('child %s also declares it by itself', rel) FROM col "
	"    WHERE attislocal AND rel <> $1::oid "
	/* Those values would lose the field. */
	"UNION SELECT format('%s holds whole rows of %s', "
	"    pg_describe_object(classid, objid, objsubid), rel) "
	"    FROM col JOIN pg_type t ON t.oid = reltype JOIN pg_depend "
	"    ON refclassid = 'pg_type'::regclass AND refobjid IN (t.oid, typarray) AND deptype = 'n' "
	"    AND classid IN ('pg_class'::regclass, 'pg_type'::regclass) "
	/* Its target would get too many values at first, and after the swap the wrong ones.  A trigger
	   before INSERT alone more likely routes the row to a child. */
	"UNION SELECT format('trigger %I on %s copies whole rows by position; name the columns in %s', "
	"    tgname, rel, tgfoid::regprocedure) FROM tree JOIN pg_trigger ON tgrelid = rel "
	"    JOIN pg_proc p ON p.oid = tgfoid "
	"    WHERE tgenabled <> 'D' AND tgparentid = 0 AND tgtype <> 7 /* BEFORE INSERT, FOR ROW */ "
	"    AND prosrc ~* 'insert\\s+into[^;]*(select|values\\s*[(]|,)\\s*"
	"[(]?(old|new|[$]\\d)[)]?[.][*]' "
	/* The other side would lack the new columns, and stop. */
	"UNION SELECT format('publication %I replicates %s', pubname, rel) FROM tree "
	"    JOIN pg_publication_tables ON format('%I.%I', schemaname, tablename) = rel::text "
	"UNION SELECT format('a subscription writes to %s', rel) FROM tree "
	"    JOIN pg_subscription_rel ON srrelid = rel ";

/*
 * Dropping the column or a job's own ($3) would take these along, or be refused.  Fences, a pinned
 * label and records go with the column, and the job's indexes and triggers with the job.
 */
static const char to_swapping[] =
	"SELECT format('%s depends on %s', "
	"    regexp_replace(pg_describe_object(classid, objid, objsubid), '^rule _RETURN on ', ''), "
	"    CASE a.attname WHEN $2::text THEN 'column ' ELSE 'the added column ' END "
	"        || quote_ident(a.attname)) "
	"    FROM tree JOIN pg_attribute a ON attrelid = oid "
	"        AND (attname = $2::text OR attname = ANY ($3::name[])) "
	"    JOIN pg_depend d ON refclassid = 'pg_class'::regclass "
	"        AND (refobjid, refobjsubid) = (attrelid, attnum) "
	"    WHERE NOT EXISTS (SELECT FROM pg_constraint k "
	"        WHERE (k.tableoid, k.oid) = (classid, objid) "
	"        AND (contype = 'n' OR " IS_RECORD " AND (conkey[1] = attnum OR attname <> $2::text) "
	"        OR contype = 'u' AND $4::bool AND attname = $2::text "
	"        OR conname ~ '^ue_(fence|label)_' AND EXISTS (SELECT FROM pg_depend f "
	"            JOIN pg_proc p ON (p.tableoid, p.oid) = (f.refclassid, f.refobjid) "
	"            WHERE (f.classid, f.objid) = (d.classid, d.objid) "
	"            AND prosrc IN ('uepg_passes_fence', 'uepg_fence', 'uepg_tag_label')))) "
	"    AND NOT EXISTS (SELECT FROM pg_class r WHERE (r.tableoid, r.oid) = (classid, objid) "
	"        AND relkind IN ('i', 'I') AND (relname ~ '^ue_(pending|index)_' "
	"        OR $4::bool AND attname = $2::text)) "
	"    AND NOT EXISTS (SELECT FROM pg_trigger g WHERE (g.tableoid, g.oid) = (classid, objid) "
	"        AND starts_with(tgname, 'ue_clear_') AND tgfoid::regproc::text ~ '[.]ue_clear_copy$') "
	"    AND NOT EXISTS (SELECT FROM pg_rewrite w WHERE (w.tableoid, w.oid) = (classid, objid) "
	"        AND ev_type = '1' AND $4::bool AND attname = $2::text) "
	"UNION SELECT format('the domain %s of column %I has a default', atttypid::regtype, attname) "
	"    FROM col JOIN pg_type t ON t.oid = atttypid WHERE typdefaultbin IS NOT NULL "
	/* A reference to a whole row depends on none of its columns. */
	"UNION SELECT format('%s uses whole rows of %s', "
	"    regexp_replace(pg_describe_object(class, object, 0), '^rule _RETURN on ', ''), rel) "
	"    FROM col, LATERAL (SELECT DISTINCT classid, objid FROM pg_depend "
	"        WHERE (refclassid, refobjid) = ('pg_class'::regclass, rel::oid)) d (class, object), "
	"    LATERAL (SELECT concat(ev_qual, ev_action) FROM pg_rewrite "
	"        WHERE (tableoid, oid) = (class, object) AND NOT (ev_type = '1' AND $4::bool) "
	"    UNION ALL SELECT concat(polqual, polwithcheck) FROM pg_policy "
	"        WHERE (tableoid, oid) = (class, object) "
	"    UNION ALL SELECT concat(indexprs, indpred) FROM pg_index "
	"        WHERE ('pg_class'::regclass, indexrelid) = (class, object) "
	"    UNION ALL SELECT conbin::text FROM pg_constraint WHERE (tableoid, oid) = (class, object) "
	"    UNION ALL SELECT stxexprs::text FROM pg_statistic_ext "
	"        WHERE (tableoid, oid) = (class, object) "
	"    UNION ALL SELECT prosqlbody::text FROM pg_proc "
	"        WHERE (tableoid, oid) = (class, object)) e (tree) "
	"    WHERE strpos(e.tree, ':varattno 0 :vartype ' || reltype || ' ') > 0 ";

/* Rows are fetched and stored by their place, and one in a shard or a compressed chunk has none. */
static const char of_citus[] =
	"UNION SELECT format('Citus keeps the rows of %s; undistribute_table() brings them back', rel) "
	"FROM tree JOIN pg_dist_partition ON logicalrelid = rel";

#define FROM_HYPERTABLES                                                                           \
	"FROM timescaledb_information.hypertables, format('%I.%I', hypertable_schema, "                \
	"hypertable_name) h "

static const char of_timescale[] =
	"UNION SELECT format('TimescaleDB may compress %s; decompress its chunks, and set "
	"timescaledb.compress to false', h) " FROM_HYPERTABLES "WHERE compression_enabled AND "
	"h IN (SELECT rel::text FROM tree UNION SELECT inhparent::regclass::text FROM pg_inherits "
	"WHERE inhrelid = $1::oid) ";

void
add_obstacle(obstacle_list *list, const char *sentence)
{
	const char *line = format_text("\n  %s", sentence);

	if (list->count > 0 && strstr(format_text("%s\n", list->lines.data), format_text("%s\n", line)))
		return;
	if (list->count++ < MAX_LISTED)
		text_append_string(&list->lines, line);
	else if (list->count == MAX_LISTED + 1)
		text_append_string(&list->lines, "\n  and more");
}

static void
add_each(obstacle_list *list, const table *t, query q)
{
	rows *found = database_read(t->db, q);

	for (int i = 0; i < found->count; i++)
		add_obstacle(list, row_text(found, i, 0));
	memory_free(found);
}

static void
refuse_any(const table *t, const column *c, query q)
{
	obstacle_list found = {0};

	add_each(&found, t, q);
	if (found.count > 0)
		die("%s: cannot work on column %s of %s:%s\n"
			"hint: drop or change what is listed, and run this again",
			t->db->name, c->quoted, t->name, found.lines.data);
}

static const char *
of_extensions(const table *t)
{
	return format_text("%s %s", t->db->has_citus ? of_citus : "",
					   t->db->has_timescale ? of_timescale : "");
}

/* A hypertable refuses the CHECK that stands in for NOT NULL, and builds no index concurrently. */
static const char *
of_swapping_hypertables(const table *t, const column *c)
{
	if (!t->db->has_timescale)
		return "";
	return format_text(
		"UNION SELECT format('hypertable %%s cannot keep NOT NULL through a swap; "
		"drop that, and set it again afterwards', h) %1$s "
		"    WHERE h IN (SELECT rel::text FROM col %2$s) "
		"UNION SELECT format('hypertable %%s cannot keep an index on column %%I through a swap', "
		"    h, $2::text) %1$s WHERE h IN (SELECT rel::text FROM col JOIN pg_depend "
		"    ON (refobjid, refobjsubid) = (attrelid, attnum) JOIN pg_index "
		"    ON (classid, objid) = (refclassid, indexrelid) "
		"    UNION SELECT rel::text FROM col JOIN pg_index ON indrelid = rel "
		"    AND attnum = ANY (indkey))",
		FROM_HYPERTABLES, c->domain_is_not_null ? "" : "WHERE attnotnull");
}

void
refuse_obstacles_to_rewriting(const table *t, const column *c)
{
	refuse_any(t, c,
			   QUERY(format_text(WITH_COLUMNS "%s %s ORDER BY 1", to_rewriting, of_extensions(t)),
					 TEXT(t->oid), TEXT(c->name)));
}

void
refuse_obstacles_to_copying(const table *t, const column *c)
{
	refuse_any(t, c,
			   QUERY(format_text(WITH_COLUMNS "%s %s %s ORDER BY 1", to_rewriting, to_copying,
								 of_extensions(t)),
					 TEXT(t->oid), TEXT(c->name)));
}

void
add_obstacles_to_swapping(obstacle_list *list, const table *t, const column *c, const char *added)
{
	add_each(list, t,
			 QUERY(format_text(WITH_COLUMNS "%s %s ORDER BY 1", to_swapping,
							   of_swapping_hypertables(t, c)),
				   TEXT(t->oid), TEXT(c->name), TEXT(added),
				   TEXT(t->db->minor_version >= 2 ? "t" : "f")));
}

void
warn_of_triggers(const table *t)
{
	const rows *r = database_read(
		t->db, QUERY(WITH_TREE "SELECT string_agg(DISTINCT quote_ident(tgname), ', ') FROM tree "
							   "JOIN pg_trigger ON tgrelid = rel AND NOT tgisinternal "
							   "AND tgenabled IN ('O', 'A') AND tgattr::text = '' "
							   "AND NOT ($2::bool AND pg_get_triggerdef(pg_trigger.oid) "
							   "    ~ 'ue_rotating[(][)]|[.]ue_clear_copy[(]') "
							   "AND tgtype & 17 = 17", /* FOR EACH ROW, on UPDATE */
					 TEXT(t->oid), TEXT(t->db->minor_version >= 2 ? "t" : "f")));

	if (row_text(r, 0, 0) != NULL)
		warn_user("these triggers of %s fire for every row that is written: %s\n"
				  "hint: a trigger that sets a timestamp or keeps a history should have WHEN (NOT "
				  "ue_rotating())",
				  t->name, row_text(r, 0, 0));
}
