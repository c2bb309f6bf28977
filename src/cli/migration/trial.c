/*
 * Writing a row before the added columns are committed, and rolling that back.  A trigger that
 * copies whole rows would fail from then on, for the application too.
 */
#include <string.h>

#include "migration.h"

/* For the table, and each descendant with triggers of its own: a row's worth of SQL fragments. */
static const char targets[] = WITH_TREE
	"SELECT rel, (SELECT string_agg(DISTINCT quote_ident(tgname), ', ') FROM pg_trigger "
	"        WHERE tgrelid = rel AND NOT tgisinternal), "
	"    (SELECT string_agg(format('%1$I = %1$I', attname), ', ') FROM pg_attribute "
	"        WHERE attrelid = rel AND attnum > 0 AND NOT attisdropped AND attgenerated = '' "
	"        AND attidentity <> 'a' AND attname <> $2::text), "
	"    (SELECT string_agg(quote_ident(attname), ', ') FROM pg_attribute "
	"        WHERE attrelid = rel AND attnum > 0 AND NOT attisdropped AND attgenerated = '') "
	"FROM tree WHERE oid = $1::oid OR EXISTS (SELECT FROM pg_trigger "
	"    WHERE tgrelid = rel AND NOT tgisinternal AND tgparentid = 0)";

enum
{
	TARGET_NAME,
	TARGET_TRIGGERS,
	TARGET_ASSIGNMENTS,
	TARGET_COLUMNS
};

/* Returns its result, or NULL.  The table is locked meanwhile, so a slow one is cut short. */
static rows *
try_and_undo(database *db, const char *sql, unsigned flags, char *failure)
{
	database_do(db, SCRIPT("SAVEPOINT trial; SET LOCAL search_path TO DEFAULT; "
						   "SET LOCAL statement_timeout = 400; SET CONSTRAINTS ALL IMMEDIATE"));

	rows *result = database_try(
		db, flagged(flags | HOLDS_PLAINTEXT | MAY_BE_BLOCKED | MAY_TIME_OUT, SCRIPT(sql)));

	memcpy(failure, db->was_blocked ? "\0\0\0\0\0" : db->failure, sizeof db->failure);
	database_do(db, SCRIPT("ROLLBACK TO trial; RELEASE trial"));
	return result;
}

static _Noreturn void
refuse(const migration *m, const rows *tables, int row, const char *what, const char *failure)
{
	const char *triggers = row_text(tables, row, TARGET_TRIGGERS);

	die("%s: with the added columns, %s %s fails (SQLSTATE %s), so nothing was changed\nhint: the "
		"server's log has the message%s",
		m->db->name, what, row_text(tables, row, TARGET_NAME), failure,
		triggers == NULL ? ""
						 : format_text("; a trigger that copies whole rows must name their columns "
									   "(the table has %s)",
									   triggers));
}

/* A trigger may well refuse an application's write.  Only an error in its SQL is our doing. */
static void
try_as_application(const migration *m, const rows *tables, int row, const char *what,
				   const char *sql)
{
	char failure[sizeof m->db->failure];

	(void) try_and_undo(m->db, sql, MAY_FAIL, failure);
	if (strncmp(failure, "42", 2) == 0 && strcmp(failure, "42501") != 0)
		refuse(m, tables, row, what, failure);
}

static void
try_table(const migration *m, const rows *tables, int row, bool as_job)
{
	const conversion *c = m->columns;
	const char *name = row_text(tables, row, TARGET_NAME);
	char failure[sizeof m->db->failure];
	const rows *first = try_and_undo(
		m->db,
		format_text("SET LOCAL search_path = pg_catalog; SELECT tableoid, tableoid::regclass, ctid "
					"FROM %s LIMIT 1",
					name),
		MAY_FAIL, failure);

	if (first == NULL || first->count == 0)
		return;

	const char *change = format_text("%s = %s", c->job.witness.quoted, c->source.quoted);
	const char *where = format_text("WHERE tableoid OPERATOR(pg_catalog.=) '%s' "
									"AND ctid OPERATOR(pg_catalog.=) '%s'",
									row_text(first, 0, 0), row_text(first, 0, 2));

	if (as_job)
	{
		(void) try_and_undo(m->db,
							format_text("%s; UPDATE ONLY %s SET %s %s",
										declaring_own_writes(m->db, row_text(first, 0, 0)),
										row_text(first, 0, 1), change, where),
							0, failure);
		if (failure[0] != 0)
			refuse(m, tables, row, "an update of", failure);
		return;
	}
	try_as_application(m, tables, row, "an update of",
					   format_text("UPDATE %s SET %s, %s %s", name,
								   row_text(tables, row, TARGET_ASSIGNMENTS), change, where));
	try_as_application(m, tables, row, "a delete from, or an insert into,",
					   format_text("WITH gone AS (DELETE FROM %1$s %2$s RETURNING *) "
								   "INSERT INTO %1$s (%3$s) OVERRIDING SYSTEM VALUE "
								   "SELECT %3$s FROM gone",
								   name, where, row_text(tables, row, TARGET_COLUMNS)));
}

void
try_writes(const migration *m)
{
	const rows *tables = database_read(
		m->db, QUERY(targets, TEXT(m->table->oid), TEXT(m->columns->job.witness.name)));

	/* The job's own come last, since ue_rotating() stays true from then on. */
	for (int i = 0; i < tables->count; i++)
		if (row_text(tables, i, TARGET_TRIGGERS) != NULL)
			try_table(m, tables, i, false);
	for (int i = 0; i < tables->count; i++)
		try_table(m, tables, i, true);
}
