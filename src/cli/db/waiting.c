#include <errno.h>
#include <poll.h>
#include <string.h>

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
say_what_it_waits_for(const database *db, int seconds)
{
	PGconn *other = db->pooled ? NULL : open_connection(db->conninfo);
	char *sql = format_text("SET search_path = pg_catalog; "
							"SELECT coalesce('a lock on ' || relation::regclass, 'a transaction'), "
							"array_to_string(pg_blocking_pids(pid), ', ') "
							"FROM pg_locks WHERE pid = %d AND NOT granted",
							PQbackendPID(db->connection));
	PGresult *lock = PQexec(other, sql);
	bool is_unknown = PQresultStatus(lock) != PGRES_TUPLES_OK;
	bool waits = !is_unknown && PQntuples(lock) > 0;

	if (waits)
		note("%s: waiting for %s, behind process %s.", db->name, PQgetvalue(lock, 0, 0),
			 PQgetvalue(lock, 0, 1));
	else if (is_unknown && seconds > FIRST_LOOK_SECONDS)
		note("%s: still at work, or waiting for a lock.", db->name);
	PQclear(lock);
	PQfinish(other);
	memory_free(sql);
	return waits || (is_unknown && seconds > FIRST_LOOK_SECONDS);
}

void
wait_for_result(const database *db)
{
	struct pollfd socket = {PQsocket(db->connection), POLLIN, 0};
	int seconds = FIRST_LOOK_SECONDS;
	bool has_said = false;

	while (PQisBusy(db->connection))
	{
		int ready = poll(&socket, 1, has_said ? -1 : seconds * 1000);

		if (ready == 0)
		{
			has_said = say_what_it_waits_for(db, seconds);
			seconds *= seconds < LONGEST_PAUSE_SECONDS ? 2 : 1;
		}
		else if ((ready < 0 && errno != EINTR) || !PQconsumeInput(db->connection))
			return;
	}
}

void
wait_for_any(database *const *busy, size_t count)
{
	struct pollfd *sockets = memory_new(count * sizeof *sockets);

	for (size_t i = 0; i < count; i++)
		sockets[i] = (struct pollfd){PQsocket(busy[i]->connection), POLLIN, 0};
	if (count > 0 && poll(sockets, count, MOMENT_MILLISECONDS) < 0 && errno != EINTR)
		die("could not wait for the server: %s", strerror(errno));
	memory_free(sockets);
}
