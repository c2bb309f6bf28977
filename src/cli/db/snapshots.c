#include "snapshots.h"
#include "io/meter.h"

#define POLL_SECONDS 0.002
#define MAX_ROUNDS 3

enum
{
	HOLDERS_VIRTUAL_IDS,
	HOLDERS_PROCESSES,
	HOLDERS_ARE_BLOCKED,
	HOLDERS_ARE_QUEUED
};

/* Roles that may see little still see these columns. */
static rows *
holders_among(database *db, const snapshot_wait *wait, const char *earlier)
{
	char *sql = format_text(
		"WITH locks AS MATERIALIZED (SELECT * FROM pg_locks), "
		"holders AS (SELECT virtualxid, pid, "
		"    pid IN (SELECT pid FROM locks WHERE NOT granted) AS is_blocked, "
		"    pid IN (SELECT pid FROM locks WHERE NOT granted %s) AS is_queued "
		"    FROM locks JOIN pg_stat_activity USING (pid) WHERE locktype = 'virtualxid' "
		"    AND virtualxid = virtualtransaction AND datname = current_database() "
		"    AND age(backend_xmin) >= coalesce(age($2::xid8::xid), age(backend_xmin)) "
		"    AND usesysid IS NOT NULL AND pid <> pg_backend_pid() "
		"    AND pid NOT IN (SELECT pid FROM pg_stat_progress_vacuum) "
		"    AND ($1::text[] IS NULL OR virtualxid = ANY ($1::text[]))) "
		"SELECT array_agg(virtualxid), string_agg(pid::text, ', ') FILTER (WHERE NOT is_queued), "
		"    bool_or(is_blocked AND NOT is_queued), bool_or(is_queued) FROM holders",
		wait->leaves_queued ? format_text("EXCEPT SELECT %s.ue_copiers()", db->schema)
							: "AND false");

	database_begin_reading(db);
	/* A transaction would otherwise keep seeing the processes as they first were. */
	database_do(db, COMMAND("SELECT pg_stat_clear_snapshot()"));

	rows *holders = database_run(db, QUERY(sql, TEXT(earlier), TEXT(wait->after)));

	database_end_reading(db);
	memory_free(sql);
	return holders;
}

/* It frees them, unless it returns their processes. */
static const char *
outwait(database *db, snapshot_wait *wait, rows *holders, double started)
{
	bool has_said = false;

	for (const char *processes; (processes = row_text(holders, 0, HOLDERS_PROCESSES)) != NULL;)
	{
		rows *before = holders;
		double waited = seconds_now() - started;

		if (waited > wait->limit ||
			(wait->holds_locks && row_flag(holders, 0, HOLDERS_ARE_BLOCKED)))
			return processes;
		if (waited > 1 && !has_said)
			note("%s: waiting for the snapshot of process %s.", db->name, processes);
		has_said = waited > 1;
		pause_until(seconds_now() + POLL_SECONDS + waited / 20);
		holders = holders_among(db, wait, row_text(before, 0, HOLDERS_VIRTUAL_IDS));
		memory_free(before);
	}
	wait->has_left_queued |= row_flag(holders, 0, HOLDERS_ARE_QUEUED);
	memory_free(holders);
	return NULL;
}

/*
 * A holder may have handed its snapshot to another transaction meanwhile.  But while some old
 * transaction stays open, new snapshots look old too, and only ue_needs_snapshot() can tell.
 */
const char *
wait_for_snapshots(database *db, snapshot_wait *wait)
{
	double started = seconds_now();

	for (int round = 0;; round++)
	{
		rows *holders = holders_among(db, wait, NULL);
		const char *processes = row_text(holders, 0, HOLDERS_PROCESSES);
		bool is_last = processes == NULL || !wait->holds_locks;

		if (!is_last && round == MAX_ROUNDS)
		{
			wait->has_left_queued = true;
			return wait->leaves_queued ? NULL : processes;
		}
		processes = outwait(db, wait, holders, started);
		if (processes != NULL || is_last)
			return processes;
	}
}
