#include "remote.h"

#include <poll.h>

#include "mb/pg_wchar.h"
#include "miscadmin.h"
#include "storage/fd.h"
#include "utils/timestamp.h"

static const char session_options[] =
	"-c log_parameter_max_length=0 -c log_parameter_max_length_on_error=0 "
	"-c statement_timeout=0 -c client_connection_check_interval=100 "
	"-c idle_in_transaction_session_timeout=0 "
	"-c client_min_messages=notice -c default_transaction_isolation=read\\ committed "
	"-c citus.enable_manual_changes_to_shards=on" AUTO_EXPLAIN_HIDES_PARAMETERS;
static const char catalog_options[] =
	" -c session_replication_role=replica"
	" -c search_path=pg_catalog,pg_temp -c citus.show_shards_for_app_name_prefixes=*";

static void
disconnect(void *argument)
{
	remote *r = argument;

	PQclear(r->result);
	PQfinish(r->connection);
	ReleaseExternalFD();
}

static int
sqlstate_of(const PGresult *result)
{
	const char *code = PQresultErrorField(result, PG_DIAG_SQLSTATE);

	return code != NULL && strlen(code) == 5
			   ? MAKE_SQLSTATE(code[0], code[1], code[2], code[3], code[4])
			   : ERRCODE_CONNECTION_FAILURE;
}

/* It is called from within libpq, which no interrupt may jump out of. */
static void
receive_notice(void *argument, const PGresult *notice)
{
	remote *r = argument;
	const char *severity = PQresultErrorField(notice, PG_DIAG_SEVERITY_NONLOCALIZED);
	const char *message = PQresultErrorField(notice, PG_DIAG_MESSAGE_PRIMARY);
	const char *detail = PQresultErrorField(notice, PG_DIAG_MESSAGE_DETAIL);
	const char *hint = PQresultErrorField(notice, PG_DIAG_MESSAGE_HINT);

	if (sqlstate_of(notice) == ERRCODE_UE_PROGRESS)
		r->progress = strtoi64(message, NULL, 10);
	if (severity == NULL || strcmp(severity, "WARNING") != 0)
		return;
	r->warning = detail != NULL ? MemoryContextStrdup(r->memory, detail) : NULL;
	r->warning_is_transient = sqlstate_of(notice) == ERRCODE_T_R_SERIALIZATION_FAILURE;
	HOLD_INTERRUPTS();
	ereport(WARNING, errmsg("on %s: %s", r->server, message),
			detail != NULL ? errdetail("%s", detail) : 0, hint != NULL ? errhint("%s", hint) : 0,
			errhidesecrets());
	RESUME_INTERRUPTS();
}

static void
fail(remote *r, const char *message, int sqlstate)
{
	if (r->error != NULL)
		return;
	r->error = MemoryContextStrdup(
		r->memory, psprintf("on %s: %.*s", r->server, (int) strcspn(message, "\n"), message));
	r->sqlstate = sqlstate;
}

static void
fail_for_connection(remote *r)
{
	fail(r, PQerrorMessage(r->connection), ERRCODE_CONNECTION_FAILURE);
	r->is_busy = false;
}

remote *
remote_start(const node_address *node, remote_statement statement)
{
	const char *options =
		psprintf("%s%s", session_options, statement.uses_catalogs ? catalog_options : "");
	/* Only the first dbname is read as a connection string. */
	const char *keywords[] = {"dbname",  node->host_keyword, "port", "user", "dbname",
							  "options", "client_encoding",  NULL};
	const char *values[] = {node->conninfo,
							node->host,
							node->port,
							node->role,
							node->database,
							options,
							GetDatabaseEncodingName(),
							NULL};
	remote *r = palloc(sizeof *r);

	*r = (remote){.server = psprintf("node %s:%s", node->host, node->port),
				  .statement = statement,
				  .memory = CurrentMemoryContext,
				  .on_reset = {disconnect, r},
				  .connect_by =
					  TimestampTzPlusMilliseconds(GetCurrentTimestamp(), (int64) node->timeout_ms),
				  .awaited = POLLOUT,
				  .is_busy = true};
	if (!AcquireExternalFD())
		ereport(ERROR, errcode(ERRCODE_INSUFFICIENT_RESOURCES),
				errmsg("there are too many connections to other servers"),
				errhint("Raise max_files_per_process."), errhidesecrets());
	MemoryContextRegisterResetCallback(r->memory, &r->on_reset);
	r->connection = PQconnectStartParams(keywords, values, true);
	if (PQstatus(r->connection) == CONNECTION_BAD)
		fail_for_connection(r);
	else
		(void) PQsetNoticeReceiver(r->connection, receive_notice, r);
	return r;
}

void
remote_continue(remote *r, remote_statement statement)
{
	const char *values[MAX_REMOTE_PARAMETERS];
	int sizes[MAX_REMOTE_PARAMETERS];
	int is_binary[MAX_REMOTE_PARAMETERS];

	for (int i = 0; i < statement.n_parameters; i++)
	{
		values[i] = statement.parameters[i].data;
		sizes[i] = (int) statement.parameters[i].size;
		is_binary[i] = sizes[i] > 0;
	}
	if (r->error != NULL)
		return;
	r->statement = statement;
	r->awaited = POLLIN | POLLOUT;
	r->is_busy = true;
	if (PQsetnonblocking(r->connection, true) != 0 ||
		!PQsendQueryParams(r->connection, statement.sql, statement.n_parameters, NULL, values,
						   sizes, is_binary, statement.binary_rows) ||
		!PQsetSingleRowMode(r->connection))
		fail_for_connection(r);
}

static void
go_on_connecting(remote *r)
{
	PostgresPollingStatusType status = PQconnectPoll(r->connection);

	r->awaited = status == PGRES_POLLING_READING ? POLLIN : POLLOUT;
	r->is_connected = status == PGRES_POLLING_OK;
	if (status == PGRES_POLLING_FAILED)
		fail_for_connection(r);
	else if (r->is_connected)
		remote_continue(r, r->statement);
}

static void
take_results(remote *r)
{
	while (r->is_busy && !PQisBusy(r->connection))
	{
		PQclear(r->result);
		r->result = PQgetResult(r->connection);
		r->is_busy = r->result != NULL;
		if (!r->is_busy)
			break;

		const char *message = PQresultErrorField(r->result, PG_DIAG_MESSAGE_PRIMARY);

		if (PQresultStatus(r->result) == PGRES_FATAL_ERROR)
			fail(r, message != NULL ? message : PQerrorMessage(r->connection),
				 sqlstate_of(r->result));
		else if (PQresultStatus(r->result) == PGRES_SINGLE_TUPLE && r->statement.receive != NULL)
			r->statement.receive(r->result, r->statement.argument);
	}
}

static void
exchange(remote *r)
{
	int unsent = PQconsumeInput(r->connection) ? PQflush(r->connection) : -1;

	r->awaited = unsent > 0 ? POLLIN | POLLOUT : POLLIN;
	take_results(r);
	if (unsent < 0 && r->is_busy)
		fail_for_connection(r);
}

static bool
advance_once(const List *remotes, long milliseconds)
{
	struct pollfd *sockets = palloc0(list_length(remotes) * sizeof *sockets);
	bool any_busy = false;

	for (int i = 0; i < list_length(remotes); i++)
	{
		const remote *r = list_nth(remotes, i);

		sockets[i] = (struct pollfd){r->is_busy ? PQsocket(r->connection) : -1, r->awaited, 0};
		any_busy = any_busy || r->is_busy;
	}
	if (any_busy)
		(void) poll(sockets, list_length(remotes), (int) Min(milliseconds, POLL_MILLISECONDS));
	CHECK_FOR_INTERRUPTS();
	any_busy = false;
	for (int i = 0; i < list_length(remotes); i++)
	{
		remote *r = list_nth(remotes, i);

		if (sockets[i].revents != 0)
			(r->is_connected ? exchange : go_on_connecting)(r);
		else if (r->is_busy && !r->is_connected && GetCurrentTimestamp() > r->connect_by)
		{
			fail(r, "connecting took too long", ERRCODE_CONNECTION_FAILURE);
			r->is_busy = false;
		}
		any_busy = any_busy || r->is_busy;
	}
	pfree(sockets);
	return any_busy;
}

bool
remotes_advance(const List *remotes, int milliseconds)
{
	TimestampTz until = TimestampTzPlusMilliseconds(GetCurrentTimestamp(), (int64) milliseconds);

	while (advance_once(remotes, TimestampDifferenceMilliseconds(GetCurrentTimestamp(), until)))
		if (GetCurrentTimestamp() >= until)
			return true;
	return false;
}

void
remotes_send(const List *remotes)
{
	foreach_ptr (const remote, r, remotes)
		while (r->is_busy && (!r->is_connected || r->awaited != POLLIN))
			(void) advance_once(remotes, POLL_MILLISECONDS);
}

/* A cancel or a full disk there is no reason to stop all work here. */
static int
sqlstate_here(const remote *r)
{
	return r->sqlstate == ERRCODE_LOCK_NOT_AVAILABLE || r->sqlstate == ERRCODE_UE_DAMAGED
			   ? r->sqlstate
			   : ERRCODE_CONNECTION_EXCEPTION;
}

void
remotes_wait(const List *remotes)
{
	while (advance_once(remotes, POLL_MILLISECONDS))
		continue;
}

void
remotes_finish(const List *remotes)
{
	remotes_wait(remotes);
	foreach_ptr (const remote, r, remotes)
		if (r->error != NULL)
			ereport(
				ERROR, errcode(sqlstate_here(r)), errmsg("%s", r->error),
				r->is_connected
					? 0
					: errdetail(
						  "The node must be running, unless citus_remove_node() has removed it."),
				errhidesecrets());
}
