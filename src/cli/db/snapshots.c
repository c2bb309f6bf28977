#include "snapshots.h"
#include "io/meter.h"

#define POLL_SECONDS 0.01

/* Their virtual ids and their processes.  Roles that may see little still see these columns. */
static rows *
holders_among(database *db, const char *earlier)
{
	return database_read(
		db,
		QUERY("SELECT array_agg(virtualxid), string_agg(pid::text, ', ') FROM pg_locks "
			  "JOIN pg_stat_activity USING (pid) WHERE locktype = 'virtualxid' "
			  "AND virtualxid = virtualtransaction AND datname = current_database() "
			  "AND backend_xmin IS NOT NULL AND usesysid IS NOT NULL AND pid <> pg_backend_pid() "
			  "AND ($1::text[] IS NULL OR virtualxid = ANY ($1::text[]))",
			  TEXT(earlier)));
}

double
wait_for_snapshots(database *db, double limit)
{
	double started = seconds_now();
	rows *holders = holders_among(db, NULL);
	bool has_said = false;

	while (row_text(holders, 0, 0) != NULL)
	{
		rows *before = holders;
		double waited = seconds_now() - started;

		if (waited > limit)
			die("%s: process %s has an old snapshot, which would read stale values after the "
				"swap\nhint: nothing is lost; run this again when that transaction has ended",
				db->name, row_text(holders, 0, 1));
		if (waited > 1 && !has_said)
			note("%s: waiting for the snapshot of process %s.", db->name, row_text(holders, 0, 1));
		has_said = waited > 1;
		pause_until(seconds_now() + POLL_SECONDS + waited / 20);
		holders = holders_among(db, row_text(before, 0, 0));
		memory_free(before);
	}
	memory_free(holders);
	return seconds_now() - started;
}
