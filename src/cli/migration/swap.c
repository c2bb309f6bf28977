/*
 * Putting the copies in their columns' places.
 *
 * A snapshot from before a row's copy was made finds that copy stale or NULL, and after the swap
 * would take it for the value.  So the table stays locked through two transactions.  The first
 * commits the last copies.  The second waits until no snapshot is older than that, and swaps.
 */
#include <string.h>

#include "db/snapshots.h"
#include "locking.h"

/* With more rows to catch up on, the table is let go again. */
#define MAX_ROWS_UNDER_LOCK 1000
#define MAX_PASSES_UNDER_LOCK 3
/* These many tries give way to any statement that waits for a lock with an old snapshot. */
#define STRICT_TRIES 2

/*
 * The statements that give the copy the column's comments, grants and statistics target.  NOT NULL
 * would read the table, so a CHECK stands in for it, from this transaction until settle().  For a
 * composite, IS NOT NULL would ask about its fields.
 */
static const char *
inherited_properties(const conversion *c)
{
	const rows *r = database_read(
		c->of->db,
		QUERY(
			WITH_TREE
			", col AS (SELECT rel, relkind, relispartition, attname, attnum, attacl, "
			"    coalesce(attstattarget, -1) AS target, attnotnull OR $4::bool AS not_null "
			"    FROM tree JOIN pg_attribute ON attrelid = oid AND attname = $2::text) "
			"SELECT (SELECT format('ALTER TABLE %s ALTER %I SET STATISTICS %s; ', rel, attname, "
			"    target) FROM col WHERE rel = $1::oid) || string_agg(statement, '; ') FROM ("
			"SELECT format('COMMENT ON COLUMN %s.%I IS %L', "
			"    rel, attname, col_description(rel, attnum)) FROM col "
			"UNION ALL SELECT format('ALTER TABLE ONLY %s ALTER %I SET STATISTICS %s', "
			"    rel, attname, target) FROM col "
			"    WHERE target <> (SELECT target FROM col WHERE rel = $1::oid) "
			"UNION ALL SELECT format('GRANT %s (%I) ON %s TO %s %s', privilege_type, attname, rel, "
			"    CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END, "
			"    CASE WHEN is_grantable THEN 'WITH GRANT OPTION' END) FROM col, aclexplode(attacl) "
			"UNION ALL SELECT format('ALTER TABLE %s ADD CONSTRAINT %s "
			"        CHECK (%I IS DISTINCT FROM NULL) %s NOT VALID', "
			"        rel, $3::text, attname, CASE relkind WHEN 'r' THEN 'NO INHERIT' END) "
			"    FROM col WHERE not_null AND NOT (relispartition AND EXISTS ("
			"        SELECT FROM pg_inherits JOIN col p ON p.rel = inhparent AND p.not_null "
			"        WHERE inhrelid = col.rel))) properties (statement)",
			TEXT(c->of->table->oid), TEXT(c->source.name),
			TEXT(new_constraint_name(c, NOT_NULL_PREFIX)),
			TEXT(c->source.domain_is_not_null ? "t" : "f")));

	return row_text(r, 0, 0);
}

static const char *
recording(const conversion *c)
{
	column_record lasting = c->job;

	if (c->of->way == TO_PLAINTEXT)
		return "";
	lasting.copy = lasting.witness = lasting.context_witness = (column){0};
	lasting.tenant = lasting.tenant_witness = (column){0};
	return format_text("ALTER TABLE %s ADD CONSTRAINT %s %s", c->of->table->name,
					   new_constraint_name(c, RECORD_PREFIX),
					   record_definition(c->of->table, &c->source, &lasting));
}

static const char *
replacing(const conversion *c)
{
	return format_text("%s; ALTER TABLE %s RENAME %s TO %s; %s; %s",
					   dropping(c, &c->job, &c->source), c->of->table->name, c->job.copy.quoted,
					   c->source.quoted, inherited_properties(c), recording(c));
}

static void
catch_up(migration *m)
{
	FOR_EACH_DUE (c, m)
	{
		c->fill.is_sparse = true;
		if (fill_pass(c, MAX_ROWS_UNDER_LOCK) > MAX_ROWS_UNDER_LOCK)
		{
			c->fill.is_sparse = false;
			(void) fill_pass(c, INT64_MAX);
			c->fill.is_sparse = true;
			(void) fill_pass(c, MAX_ROWS_UNDER_LOCK);
		}
		require_every_key(c);
	}
}

/*
 * Returns how many rows were pending; or more than the limit if the transaction has failed, or a
 * new tenant's file must first be read.
 */
static int64_t
pass_under_lock(migration *m, int64_t limit)
{
	int64_t found = 0;

	FOR_EACH_DUE (c, m)
	{
		found += rewrite_pass(&c->fill, limit);
		if (PQtransactionStatus(m->db->connection) != PQTRANS_INTRANS || c->fill.refused > 0)
			return INT64_MAX;
	}
	return found;
}

/* A pass that finds nothing is the proof: with the lock held, no row moves or changes. */
static bool
catch_up_fully(migration *m)
{
	for (int pass = 0; pass < MAX_PASSES_UNDER_LOCK; pass++)
	{
		int64_t found = pass_under_lock(m, MAX_ROWS_UNDER_LOCK);

		if (found == 0 || found > MAX_ROWS_UNDER_LOCK)
			return found == 0;
	}
	die("%s: some rows of %s stay pending, however often they are filled\n"
		"hint: a trigger drops the update, or changes the value or its context each time; give "
		"the trigger WHEN (NOT ue_rotating()), or disable it meanwhile",
		m->db->name, m->table->name);
}

/* Returns the plan as it was before. */
static carrying
build_indexes(migration *m)
{
	carrying plan = plan_carrying(m);

	refuse_obstacles(m, &plan);
	if (has_index_to_build(&plan, true))
	{
		keep_copies_fresh(m);
		catch_up(m);
	}
	build_carried_indexes(m, &plan);
	return plan;
}

static bool
give_way_to(locked_step *step, const char *processes)
{
	step->setback = format_text(
		"process %s has an old snapshot, which would read stale values afterwards\nhint: nothing "
		"is lost; run this again when no query or snapshot in the database lasts long%s",
		processes, step->kept == NULL ? ", or after ALTER EXTENSION ue UPDATE" : "");
	return false;
}

/*
 * A reader of a view locks that before the table.  A transaction that reads the table and then a
 * view does the opposite.  Either can keep one order from ever succeeding, so the tries take turns.
 */
static bool
takes_views_first(const locked_step *step)
{
	return step->tries % 2 == 0;
}

/* Where snapshots last too long to be waited for under the lock, taking that is of no use. */
static bool
get_ready(locked_step *step)
{
	migration *m = step->m;
	carrying plan = build_indexes(m);
	snapshot_wait brief = {.limit = LONGEST_WAIT_SECONDS};

	step->kept =
		m->db->minor_version >= 2 ? relations_to_lock(m, &plan, takes_views_first(step)) : NULL;
	catch_up(m);

	const char *holders = wait_for_snapshots(m->db, &brief);

	if (holders == NULL)
	{
		catch_up(m);
		return true;
	}

	const char *lasting = wait_for_snapshots(m->db, &(snapshot_wait){.limit = PATIENCE_SECONDS});

	return give_way_to(step, lasting != NULL ? lasting : holders);
}

/* See old_snapshots.h in the extension.  NULL if this role cannot put a guard on every table. */
static const char *
guarding(const migration *m, const char *xid)
{
	return row_text(
		database_read(
			m->db,
			QUERY(WITH_TREE
				  "SELECT (SELECT string_agg(format('CREATE STATISTICS %1$s." SNAPSHOT_GUARD_PREFIX
				  "%2$s_%3$s ON (%4$s.ue_needs_snapshot(%5$L::regclass, %2$L::xid8)) FROM %5$s', "
				  "    relnamespace::regnamespace, $2::text, oid, $3::text, rel), '; ') FROM tree "
				  "HAVING bool_and(has_schema_privilege(relnamespace, 'CREATE')) "
				  "AND has_function_privilege('public', "
				  "    $3::text || '.ue_needs_snapshot(regclass, xid8)', 'EXECUTE'))",
				  TEXT(m->table->oid), TEXT(xid), TEXT(m->db->schema))),
		0, 0);
}

/*
 * REVOKE takes no lock, so one that came after the grants were read would be undone.  Once these
 * statements have written the catalogs' rows, it waits, and fails.
 */
static const char *
holding_grants(const migration *m, const char *relations)
{
	static const char sql[] =
		"SELECT concat(string_agg(statement, '')) FROM pg_class r, LATERAL ("
		"SELECT format('ALTER VIEW %s RESET (ue_nothing);', oid::regclass) WHERE relkind = 'v' "
		"UNION ALL SELECT format(CASE relkind WHEN 'v' "
		"    THEN 'ALTER VIEW %1$s RENAME %2$I TO ue_held; "
		"        ALTER VIEW %1$s RENAME ue_held TO %2$I;' "
		"    ELSE 'ALTER TABLE %s ALTER %I RESET (n_distinct);' END, oid::regclass, attname) "
		"    FROM pg_attribute WHERE attrelid = oid AND attacl IS NOT NULL AND NOT attisdropped "
		"    AND (relkind = 'v' OR attname = ANY ($2::name[]))) s (statement) "
		"WHERE r.oid = ANY ($1::oid[])";

	return row_text(database_read(m->db, QUERY(sql, TEXT(relations), TEXT(source_names(m)))), 0, 0);
}

static bool
swap(locked_step *step)
{
	migration *m = step->m;

	if (!catch_up_fully(m))
		return false;

	const char *xid =
		row_text(database_run(m->db, COMMAND("SELECT pg_catalog.pg_current_xact_id()")), 0, 0);

	if (!commit_and_go_on(step))
		return false;

	/* Without kept locks, others may have written since that commit. */
	bool is_kept = step->kept != NULL;
	const char *guards = is_kept && step->setbacks >= STRICT_TRIES ? guarding(m, xid) : NULL;
	snapshot_wait wait = {LONGEST_WAIT_SECONDS, is_kept ? xid : NULL, .holds_locks = true,
						  .leaves_queued = guards != NULL};
	const char *holders = wait_for_snapshots(m->db, &wait);

	step->setbacks += holders != NULL;
	if (holders != NULL)
		return give_way_to(step, holders);
	if (!is_kept && pass_under_lock(m, 0) > 0)
		return false;
	database_fix_settings(m->db);
	check_premises(&m->premises, m->table->oid);
	if (!try_ddl(m, holding_grants(m, step->kept)))
		return false;

	carrying plan = plan_carrying(m);

	FOR_EACH_DUE (c, m)
	{
		refuse_obstacles_to_copying(m->table, &c->source);
		check_against_model(c);
	}
	refuse_obstacles(m, &plan);
	if (has_index_to_build(&plan, false) ||
		(is_kept && strcmp(relations_to_lock(m, &plan, takes_views_first(step)), step->kept) != 0))
		return false;
	if (!try_ddl(m, plan.drops.data))
		return false;
	FOR_EACH_DUE (c, m)
		if (!try_ddl(m, replacing(c)))
			return false;
	return try_ddl(m, plan.creations.data) && (!wait.has_left_queued || try_ddl(m, guards));
}

void
swap_columns(migration *m)
{
	FOR_EACH_DUE (c, m)
		index_pending_rows(c);
	(void) build_indexes(m);
	FOR_EACH_DUE (c, m)
	{
		note("Checked %s against their originals in column %s.", counted(check_copies(c), "value"),
			 c->source.quoted);
		c->fill.max_rate = 0;
	}
	m->checks_each_value = true;
	with_table_locked(&(locked_step){m, "swap the columns", get_ready, .work = swap});
}
