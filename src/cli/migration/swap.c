/*
 * Altering the table.  Whoever waits for its exclusive lock holds up everyone who comes later, so
 * each wait is short, and is tried again.  Before it comes a lock that stops no reader or writer,
 * and that can wait until autovacuum gives way.
 */
#include <string.h>

#include "db/obstacles.h"
#include "db/snapshots.h"
#include "migration.h"

#define PATIENCE_SECONDS 30
#define PAUSE_SECONDS 0.2
#define SHORTEST_WAIT_MS 50
#define LONGEST_WAIT_MS 400
/* With more rows to catch up on, the table is let go again. */
#define MAX_ROWS_UNDER_LOCK 1000
#define MAX_PASSES_UNDER_LOCK 3
#define MAX_SNAPSHOT_WAITS 3
/* Tables up to this size are read faster than an index is made. */
#define SMALL_BLOCKS 1024

/* Returns whether it is done.  If not, the transaction is rolled back and tried again. */
typedef bool (*locked_work)(migration *m);

static bool
try_script(const migration *m, const char *script)
{
	database *db = m->fill.table.db;
	rows *result = database_try(db, flagged(MAY_BE_BLOCKED, SCRIPT(script)));

	if (result == NULL && !db->was_blocked)
		leave(EXIT_INCOMPLETE);
	memory_free(result);
	return result != NULL;
}

/* Should this process be stopped, the server lets the table go by itself. */
static bool
try_lock(const migration *m, int milliseconds)
{
	return try_script(
		m, format_text("BEGIN ISOLATION LEVEL READ COMMITTED; "
					   "SET LOCAL idle_in_transaction_session_timeout = '10s'; "
					   "SET LOCAL lock_timeout = '3s'; LOCK %1$s IN SHARE UPDATE EXCLUSIVE MODE; "
					   "SET LOCAL lock_timeout = %2$d; LOCK %1$s",
					   m->fill.table.name, milliseconds));
}

static void
with_table_locked(migration *m, void (*before_each_try)(migration *), locked_work work,
				  const char *action)
{
	database *db = m->fill.table.db;
	double started = seconds_now();
	bool has_said = false;

	for (int wait = SHORTEST_WAIT_MS;; wait += wait < LONGEST_WAIT_MS ? SHORTEST_WAIT_MS : 0)
	{
		if (before_each_try != NULL)
			before_each_try(m);
		if (try_lock(m, wait) && work(m) && try_script(m, "COMMIT"))
			return;
		database_do(db, SCRIPT("ROLLBACK"));
		if (seconds_now() > started + PATIENCE_SECONDS)
			die("%s: could not %s: %s stays locked, or is written faster than its copy\nhint: "
				"nothing is lost; run this again when no long transaction uses the table",
				db->name, action, m->fill.table.name);
		if (!has_said && seconds_now() > started + 1)
			note("%s: waiting for a quiet moment to lock %s.", db->name, m->fill.table.name);
		has_said = seconds_now() > started + 1;
		pause_until(seconds_now() + PAUSE_SECONDS);
	}
}

/* The names of types and roles were written for this path. */
static bool
try_ddl(const migration *m, const char *ddl)
{
	return try_script(m, format_text("SET LOCAL search_path = pg_catalog, pg_temp; %s", ddl));
}

static bool
has_own_copy(const migration *m)
{
	column copy = find_column(&m->fill.table, m->copy.name);

	if (copy.name != NULL && (copy.comment == NULL || strcmp(copy.comment, m->description) != 0))
		die("%s: another command has begun a job on this column meanwhile", m->fill.table.db->name);
	return copy.name != NULL;
}

/* The domain ue_searchable would have the table rewritten, and would not pin the label. */
static const char *
adding_label_pin(const migration *m)
{
	if (m->label == NULL)
		return "";
	return format_text("ALTER TABLE %1$s ADD CONSTRAINT %2$s CHECK (%3$s IS NULL OR "
					   "%5$s.ue_tag_label(%3$s) IS NOT DISTINCT FROM %4$s) NOT VALID; ",
					   m->fill.table.name, m->label_pin.quoted, m->copy.quoted,
					   quoted_literal(m->fill.table.db, m->label), m->fill.table.db->schema);
}

static bool
add_columns(migration *m)
{
	const table *t = &m->fill.table;

	if (has_own_copy(m))
		return true;
	if (find_column(t, m->source.name).number != m->source.number)
		die("%s: the column has been replaced meanwhile\nhint: run this again", t->db->name);

	/* On every table, so that one that is detached still knows its columns. */
	const rows *comments = database_read(
		t->db, QUERY(WITH_TREE "SELECT string_agg(format('COMMENT ON COLUMN %s.%I IS %L', rel, "
							   "$2::text, $3::text), '; ') FROM tree",
					 TEXT(t->oid), TEXT(m->copy.name), TEXT(m->description)));

	return try_ddl(m,
				   format_text("ALTER TABLE %s ADD %s %s, ADD %s %s%s; %s%s", t->name,
							   m->copy.quoted, m->copy_type, m->witness.quoted, m->source.base_type,
							   m->context.name != NULL
								   ? format_text(", ADD %s %s", m->context_witness.quoted,
												 m->context.base_type)
								   : "",
							   adding_label_pin(m), row_text(comments, 0, 0)));
}

void
add_copy(migration *m)
{
	with_table_locked(m, NULL, add_columns, "add the copy");
}

static const char *
dropping(const migration *m, const char *quoted_column)
{
	return format_text("ALTER TABLE %s DROP %s, DROP IF EXISTS %s, DROP IF EXISTS %s",
					   m->fill.table.name, quoted_column, m->witness.quoted,
					   m->context_witness.quoted);
}

static bool
drop_columns(migration *m)
{
	if (!has_own_copy(m))
		die("%s: another command has ended the job meanwhile", m->fill.table.db->name);
	return try_ddl(m, dropping(m, m->copy.quoted));
}

void
drop_copy(migration *m)
{
	with_table_locked(m, NULL, drop_columns, "drop the copy");
}

/* It makes the last look for pending rows, under the lock, independent of the table's size. */
void
index_pending_rows(const migration *m)
{
	const table *t = &m->fill.table;
	const rows *leaves = database_read(
		t->db,
		QUERY(
			WITH_TREE
			", sized AS (SELECT *, "
			"    pg_relation_size(oid) / current_setting('block_size')::int AS blocks, "
			"    format('ue_pending_%s_%s', oid, $2::text) AS index FROM tree WHERE relkind = 'r') "
			"SELECT rel, index, relnamespace::regnamespace, indisvalid, "
			"    has_schema_privilege(relnamespace, 'CREATE') "
			"FROM sized LEFT JOIN pg_index "
			"    ON indexrelid = to_regclass(format('%s.%s', relnamespace::regnamespace, index)) "
			"WHERE blocks > 8 AND (SELECT sum(blocks) FROM sized) > $3::int "
			"    AND indisvalid IS NOT TRUE",
			TEXT(t->oid), TEXT(format_text("%d", (int) m->source.number)),
			TEXT(format_text("%d", SMALL_BLOCKS))));

	for (int i = 0; i < leaves->count; i++)
	{
		/* A command that was killed leaves an invalid one. */
		if (row_text(leaves, i, 3) != NULL)
			database_do(t->db,
						COMMAND(format_text("DROP INDEX CONCURRENTLY IF EXISTS %s.%s",
											row_text(leaves, i, 2), row_text(leaves, i, 1))));
		if (!row_flag(leaves, i, 4))
			warn_user(
				"without CREATE on schema %s for an index, the swap holds %s while it reads it",
				row_text(leaves, i, 2), row_text(leaves, i, 0));
		else
			database_do(t->db,
						COMMAND(format_text(
							"CREATE INDEX CONCURRENTLY IF NOT EXISTS %s ON %s ((1)) WHERE %s",
							row_text(leaves, i, 1), row_text(leaves, i, 0), m->fill.pending)));
	}
}

/*
 * The statements that give the copy the column's comments and grants.  NOT NULL would read the
 * table, so a CHECK stands in for it, from this transaction until restore_not_null().
 */
static const char *
inherited_properties(const migration *m)
{
	const rows *r = database_read(
		m->fill.table.db,
		QUERY(
			WITH_TREE
			", col AS (SELECT rel, relkind, relispartition, attname, attnum, attacl, "
			"    attnotnull OR $4::bool AS not_null "
			"    FROM tree JOIN pg_attribute ON attrelid = oid AND attname = $2::text) "
			"SELECT string_agg(statement, '; ') FROM ("
			"SELECT format('COMMENT ON COLUMN %s.%I IS %L', "
			"    rel, attname, col_description(rel, attnum)) FROM col "
			"UNION ALL SELECT format('GRANT %s (%I) ON %s TO %s %s', privilege_type, attname, rel, "
			"    CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END, "
			"    CASE WHEN is_grantable THEN 'WITH GRANT OPTION' END) FROM col, aclexplode(attacl) "
			"UNION ALL SELECT "
			"    format('ALTER TABLE %s ADD CONSTRAINT %I CHECK (%I IS NOT NULL) %s NOT VALID', "
			"        rel, $3::text, attname, CASE relkind WHEN 'r' THEN 'NO INHERIT' END) "
			"    FROM col WHERE not_null AND NOT (relispartition AND EXISTS ("
			"        SELECT FROM pg_inherits JOIN col p ON p.rel = inhparent AND p.not_null "
			"        WHERE inhrelid = col.rel))) properties (statement)",
			TEXT(m->fill.table.oid), TEXT(m->source.name), TEXT(m->not_null.name),
			TEXT(m->source.domain_is_not_null ? "t" : "f")));

	return row_text(r, 0, 0);
}

static void
catch_up(migration *m)
{
	m->fill.is_sparse = true;
	if (rewrite_pass(&m->fill, MAX_ROWS_UNDER_LOCK) <= MAX_ROWS_UNDER_LOCK)
		return;
	m->fill.is_sparse = false;
	(void) rewrite_pass(&m->fill, INT64_MAX);
	m->fill.is_sparse = true;
	(void) rewrite_pass(&m->fill, MAX_ROWS_UNDER_LOCK);
}

/*
 * A snapshot from before a row's copy was made finds the copy stale or NULL, and after the swap
 * would take that for the value.  So each is waited for, and the shorter the last wait, the fewer
 * rows and snapshots have come since.
 */
static void
catch_up_with_all(migration *m)
{
	catch_up(m);
	for (int waits = 0; waits < MAX_SNAPSHOT_WAITS &&
						wait_for_snapshots(m->fill.table.db, PATIENCE_SECONDS) > PAUSE_SECONDS;
		 waits++)
		catch_up(m);
}

/* A pass that finds nothing is the proof: with the lock held, no row moves or changes. */
static bool
catch_up_fully(migration *m)
{
	for (int pass = 0; pass < MAX_PASSES_UNDER_LOCK; pass++)
	{
		int64_t found = rewrite_pass(&m->fill, MAX_ROWS_UNDER_LOCK);

		if (found > MAX_ROWS_UNDER_LOCK ||
			PQtransactionStatus(m->fill.table.db->connection) != PQTRANS_INTRANS)
			return false;
		if (found == 0)
			return true;
	}
	die("%s: some rows of %s stay pending, however often they are filled\nhint: a trigger drops "
		"the update, or changes the value or its context each time; disable it meanwhile",
		m->fill.table.db->name, m->fill.table.name);
}

static bool
swap(migration *m)
{
	const table *t = &m->fill.table;

	if (!has_own_copy(m) || find_column(t, m->copy.name).number != m->checked_copy)
		die("%s: another command has ended the job meanwhile\nhint: run this again", t->db->name);
	refuse_obstacles_to_swapping(t, &m->source, m->witness.name);
	/* ALTER TABLE refuses a table with triggers still to fire. */
	return try_script(m, "SET CONSTRAINTS ALL IMMEDIATE") && catch_up_fully(m) &&
		   try_ddl(m, format_text("%s; ALTER TABLE %s RENAME %s TO %s; %s",
								  dropping(m, m->source.quoted), t->name, m->copy.quoted,
								  m->source.quoted, inherited_properties(m)));
}

void
swap_columns(migration *m)
{
	m->checks_each_value = true;
	m->fill.max_rate = 0;
	with_table_locked(m, catch_up_with_all, swap, "swap the columns");
}

/* For each CHECK that stands in: the statement that validates it, and those that replace it. */
static const rows *
stand_ins(const migration *m)
{
	return database_read(
		m->fill.table.db,
		QUERY(WITH_TREE
			  "SELECT format('ALTER TABLE %s VALIDATE CONSTRAINT %I', rel, conname), "
			  "format('ALTER TABLE %s %s ALTER %I SET NOT NULL; ALTER TABLE %2$s DROP "
			  "CONSTRAINT %4$I', CASE relkind WHEN 'r' THEN 'ONLY' END, rel, $3::text, conname) "
			  "FROM tree JOIN pg_constraint ON conrelid = rel AND conname = $2::text "
			  "AND coninhcount = 0",
			  TEXT(m->fill.table.oid), TEXT(m->not_null.name), TEXT(m->source.name)));
}

static bool
replace_stand_ins(migration *m)
{
	const rows *found = stand_ins(m);

	for (int i = 0; i < found->count; i++)
		if (!try_ddl(m, row_text(found, i, 1)))
			return false;
	return true;
}

/* Validating reads the table and holds up nobody.  With that proof, SET NOT NULL reads nothing. */
void
restore_not_null(migration *m)
{
	const rows *found = stand_ins(m);

	for (int i = 0; i < found->count; i++)
		database_do(m->fill.table.db, COMMAND(row_text(found, i, 0)));
	if (found->count > 0)
		with_table_locked(
			m, NULL, replace_stand_ins,
			"restore NOT NULL, though the columns are swapped and a CHECK does its work");
}

/* It has held since the copy was added, so this only records that. */
void
validate_label_pin(const migration *m)
{
	const table *t = &m->fill.table;

	if (database_read(t->db,
					  QUERY("SELECT FROM pg_constraint "
							"WHERE conrelid = $1::oid AND conname = $2::text AND NOT convalidated",
							TEXT(t->oid), TEXT(m->label_pin.name)))
			->count > 0)
		database_do(t->db, COMMAND(format_text("ALTER TABLE %s VALIDATE CONSTRAINT %s", t->name,
											   m->label_pin.quoted)));
}
