/* What would have read the whole table, or waited for others, if the swap had done it. */
#include "db/snapshots.h"
#include "locking.h"

/* With the tree, the job's constraints on the column $2 as "own". */
#define WITH_OWN_CONSTRAINTS                                                                       \
	WITH_TREE ", own AS (SELECT rel, relkind, attname, k.* FROM tree "                             \
			  "JOIN pg_attribute ON attrelid = rel AND attname = $2::text "                        \
			  "JOIN pg_constraint k ON conrelid = rel AND conkey[1] = attnum "                     \
			  "WHERE contype = 'c' AND coninhcount = 0) "

/* Version 1.1 asked about a composite's fields, which no row need pass. */
static const char mending[] = WITH_OWN_CONSTRAINTS
	"SELECT format('ALTER TABLE %1$s DROP CONSTRAINT %2$I; ALTER TABLE %1$s ADD CONSTRAINT %2$I "
	"    CHECK (%3$I IS DISTINCT FROM NULL) %4$s NOT VALID', "
	"    rel, conname, attname, CASE WHEN connoinherit THEN 'NO INHERIT' END) "
	"FROM own WHERE starts_with(conname, '" NOT_NULL_PREFIX
	"') AND conbin::text ~ ':argisrow true'";

static const char validating[] = WITH_OWN_CONSTRAINTS
	"SELECT format('ALTER TABLE %s VALIDATE CONSTRAINT %I', rel, conname) "
	"FROM own WHERE conname ~ '^ue_(not_null|label|record)_' AND NOT convalidated";

/* With the CHECK as its proof, SET NOT NULL reads nothing. */
static const char replacing[] =
	WITH_OWN_CONSTRAINTS "SELECT format('ALTER TABLE %s %s ALTER %I SET NOT NULL; "
						 "    ALTER TABLE %2$s DROP CONSTRAINT %4$I', "
						 "    CASE relkind WHEN 'r' THEN 'ONLY' END, rel, attname, conname) "
						 "FROM own WHERE starts_with(conname, '" NOT_NULL_PREFIX "')";

/* Returns how many statements the query gives for all columns, or -1 if running one is blocked. */
static int
for_each_statement(const migration *m, const char *sql, bool runs)
{
	int count = 0;

	for (size_t i = 0; i < m->n_columns; i++)
	{
		const rows *found =
			database_read(m->db, QUERY(sql, TEXT(m->table->oid), TEXT(m->columns[i].source.name)));

		for (int row = 0; runs && row < found->count; row++)
			if (!try_ddl(m, row_text(found, row, 0)))
				return -1;
		count += found->count;
	}
	return count;
}

static bool
mend_stand_ins(locked_step *step)
{
	return for_each_statement(step->m, mending, true) >= 0;
}

static bool
replace_stand_ins(locked_step *step)
{
	return for_each_statement(step->m, replacing, true) >= 0;
}

static void
drop_snapshot_guards(const migration *m)
{
	const rows *guards = database_read(
		m->db, QUERY(WITH_TREE "SELECT max(xid), string_agg(format('%s.%I', "
							   "    stxnamespace::regnamespace, stxname), ', ') "
							   "FROM tree JOIN pg_statistic_ext ON stxrelid = rel, CAST(substring("
							   "    stxname, '^" SNAPSHOT_GUARD_PREFIX "([0-9]+)_') AS xid8) xid "
							   "WHERE xid IS NOT NULL",
					 TEXT(m->table->oid)));

	if (row_text(guards, 0, 0) == NULL)
		return;

	const char *holders = wait_for_snapshots(
		m->db, &(snapshot_wait){PATIENCE_SECONDS, .after = row_text(guards, 0, 0)});

	if (holders != NULL ||
		!try_ddl(m, format_text("DROP STATISTICS IF EXISTS %s", row_text(guards, 0, 1))))
		warn_user("%s keeps a statistics object " SNAPSHOT_GUARD_PREFIX
				  "..., which stops snapshots from before the swap\n"
				  "hint: the object does no harm; to drop it, run this again",
				  m->table->name);
}

void
settle(migration *m)
{
	if (has_option(m->given, OPT_DRY_RUN))
		return;
	/* The columns that the job relied on are gone, and no value is written from here on. */
	m->premises = (premises){.table = *m->table};
	if (for_each_statement(m, mending, false) > 0)
		with_table_locked(&(locked_step){m, "mend a CHECK", .work = mend_stand_ins});
	/* Validating reads the table, and holds up nobody. */
	if (for_each_statement(m, validating, true) < 0)
		die("%s: the columns are swapped, but a lock kept their constraints from being validated\n"
			"hint: run this again",
			m->db->name);
	if (for_each_statement(m, replacing, false) > 0)
		with_table_locked(&(locked_step){
			m, "restore NOT NULL, though the columns are swapped and a CHECK does its work",
			.work = replace_stand_ins});
	drop_snapshot_guards(m);
}
