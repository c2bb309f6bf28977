#include <errno.h>
#include <math.h>
#include <poll.h>
#include <string.h>

#include "io/meter.h"
#include "waiting.h"

#define MOMENT_MILLISECONDS 100
#define FIRST_LOOK_SECONDS 1
#define LONGEST_PAUSE_SECONDS 32

PGconn *
open_connection(const char *conninfo)
{
	const char *keywords[] = {"fallback_application_name", "dbname", "client_encoding", NULL};
	const char *values[] = {"ue", conninfo, "UTF8", NULL};

	return PQconnectdbParams(keywords, values, true);
}

/* Only another connection can tell.  Returns whether there is anything to say. */
static bool
say_what_it_waits_for(const database *db, bool is_first_look)
{
	PGconn *other = db->pooled ? NULL : open_connection(db->conninfo);
	char *sql = format_text("SET search_path = pg_catalog; "
							"SELECT coalesce('a lock on ' || relation::regclass, 'a transaction'), "
							"concat_ws(' and ', 'process ' || "
							"    nullif(array_to_string(array_remove(blockers, 0), ', '), ''), "
							"    CASE WHEN 0 = ANY (blockers) "
							"        THEN 'a prepared transaction (see pg_prepared_xacts)' END) "
							"FROM pg_locks, pg_blocking_pids(pid) blockers "
							"WHERE pid = %d AND NOT granted AND blockers <> '{}'",
							PQbackendPID(db->connection));
	PGresult *lock = PQexec(other, sql);
	bool is_unknown = PQresultStatus(lock) != PGRES_TUPLES_OK;
	bool waits = !is_unknown && PQntuples(lock) > 0;

	if (waits)
		note("%s: waiting for %s, behind %s.", db->name, PQgetvalue(lock, 0, 0),
			 PQgetvalue(lock, 0, 1));
	else if (is_unknown && !is_first_look)
		note("%s: still at work, or waiting for a lock.", db->name);
	PQclear(lock);
	PQfinish(other);
	memory_free(sql);
	return waits || (is_unknown && !is_first_look);
}

void
note_activity(database *db)
{
	db->silent_since = seconds_now();
	db->look_at = FIRST_LOOK_SECONDS;
}

void
wait_for_input(database *const *busy, size_t count, bool explains)
{
	struct pollfd *sockets = memory_new(count * sizeof *sockets);

	for (size_t i = 0; i < count; i++)
		sockets[i] = (struct pollfd){PQsocket(busy[i]->connection), POLLIN, 0};
	if (poll(sockets, count, MOMENT_MILLISECONDS) < 0 && errno != EINTR)
		die("could not wait for the server: %s", strerror(errno));
	for (size_t i = 0; i < count; i++)
	{
		database *db = busy[i];

		if (sockets[i].revents != 0)
			note_activity(db);
		else if (explains && seconds_now() > db->silent_since + db->look_at)
			db->look_at += say_what_it_waits_for(db, db->look_at <= FIRST_LOOK_SECONDS) ? INFINITY
						   : db->look_at < LONGEST_PAUSE_SECONDS ? 2 * db->look_at
																 : LONGEST_PAUSE_SECONDS;
	}
	memory_free(sockets);
}
