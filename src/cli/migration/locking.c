#include "locking.h"

#define PAUSE_SECONDS 0.2
#define SHORTEST_WAIT_MS 50
#define LONGEST_WAIT_MS ((int) (LONGEST_WAIT_SECONDS * 1000))

/* Should this process be stopped, the server lets the table go by itself. */
#define WHILE_LOCKED "SET LOCAL idle_in_transaction_session_timeout = '10s'; "

static bool
try_script(const migration *m, const char *script)
{
	return database_do_unless_blocked(m->db, flagged(MAY_TIME_OUT, SCRIPT(script)));
}

bool
try_ddl(const migration *m, const char *ddl)
{
	return database_do_unless_blocked(
		m->db, SCRIPT(format_text("SET LOCAL search_path = pg_catalog, pg_temp; %s", ddl)));
}

/* A statement's locks share one limit, so that we give up before anyone checks for a deadlock. */
static const char *
locking(const locked_step *step, const char *kept, int milliseconds)
{
	const migration *m = step->m;

	return format_text(
		"SET LOCAL lock_timeout = %1$d; SET LOCAL statement_timeout = %2$d; %3$s; LOCK %4$s; "
		"SET LOCAL statement_timeout = 0",
		milliseconds, milliseconds + SHORTEST_WAIT_MS,
		kept != NULL ? format_text("SELECT %s.ue_keep_locks('%s'::pg_catalog.regclass[])",
								   m->db->schema, kept)
					 : "",
		m->table->name);
}

/* No lock holds a schema's name, so the transaction commits only if no schema has changed. */
static void
check_locked_table(locked_step *step)
{
	database *db = step->m->db;

	database_begin_reading(db);
	step->schemas = row_text(
		database_run(db, COMMAND("SELECT array_agg(oid || ' ' || xmin) FROM pg_namespace")), 0, 0);
	check_premises_and_name(&step->m->premises);
	database_end_reading(db);
}

static bool
schemas_are_unchanged(const locked_step *step)
{
	return database_read(step->m->db,
						 QUERY("SELECT FROM pg_namespace n JOIN unnest($1::text[]) version "
							   "ON split_part(version, ' ', 1) = oid::text "
							   "WHERE split_part(version, ' ', 2) <> n.xmin::text",
							   TEXT(step->schemas)))
			   ->count == 0;
}

static bool
try_lock(locked_step *step, int milliseconds)
{
	if (!try_script(step->m,
					format_text("BEGIN ISOLATION LEVEL READ COMMITTED; " WHILE_LOCKED
								"SET LOCAL lock_timeout = '3s'; "
								"LOCK %s IN SHARE UPDATE EXCLUSIVE MODE; %s",
								step->m->table->name, locking(step, step->kept, milliseconds))))
		return false;
	check_locked_table(step);
	return true;
}

/* A chained transaction keeps its connection behind a pooler. */
bool
commit_and_go_on(locked_step *step)
{
	database_begin_reading(step->m->db);
	check_premises(&step->m->premises, step->m->table->oid);
	database_end_reading(step->m->db);
	if (!schemas_are_unchanged(step) ||
		!try_script(step->m, format_text("COMMIT AND CHAIN; " WHILE_LOCKED "%s",
										 locking(step, NULL, LONGEST_WAIT_MS))))
		return false;
	check_locked_table(step);
	return true;
}

static _Noreturn void
give_up(const locked_step *step)
{
	const migration *m = step->m;

	if (step->setback != NULL)
		die("%s: could not %s: %s", m->db->name, step->action, step->setback);
	die("%s: could not %s: %s stays locked, or is written faster than its copy\nhint: nothing is "
		"lost; run this again when no long transaction uses the table",
		m->db->name, step->action, m->table->name);
}

void
with_table_locked(locked_step *step)
{
	const migration *m = step->m;
	double started = seconds_now();
	bool has_said = false;

	for (int wait = SHORTEST_WAIT_MS;; wait += wait < LONGEST_WAIT_MS ? SHORTEST_WAIT_MS : 0)
	{
		step->setback = NULL;
		if ((step->prepare == NULL || step->prepare(step)) && try_lock(step, wait) &&
			step->work(step) && schemas_are_unchanged(step) &&
			database_do_unless_blocked(m->db, COMMAND("COMMIT")))
			return;
		if (PQtransactionStatus(m->db->connection) != PQTRANS_IDLE)
			database_do(m->db, COMMAND("ROLLBACK"));
		step->tries++;
		if (seconds_now() > started + PATIENCE_SECONDS)
			give_up(step);
		if (!has_said && seconds_now() > started + 1)
			note("%s: waiting for a quiet moment to lock %s.", m->db->name, m->table->name);
		has_said = seconds_now() > started + 1;
		pause_until(seconds_now() + PAUSE_SECONDS);
	}
}
