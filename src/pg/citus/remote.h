/*
 * Statements on other servers, all at the same time.  Each has a connection of its own, on which it
 * commits by itself, and which is closed when the memory that it was made in is reset.  Closing it
 * stops the statement.  Parameters are bound, and the other server is told not to log them.
 */
#ifndef UEPG_REMOTE_H
#define UEPG_REMOTE_H

#include "base/errors.h"

#include "libpq-fe.h"
#include "nodes/pg_list.h"

#define MAX_REMOTE_PARAMETERS 8
/* How soon a cancel is noticed, should its signal come just before the wait. */
#define POLL_MILLISECONDS 100

/* A binary parameter has a size.  A text one has none, and may be NULL. */
#define AS_TEXT(string) ((ue_bytes){(string), 0})
#define AS_NUMBER(number) AS_TEXT(psprintf(INT64_FORMAT, (int64) (number)))

typedef struct remote_statement
{
	const char *sql;
	ue_bytes parameters[MAX_REMOTE_PARAMETERS];
	int n_parameters;
	bool binary_rows;
	/* Then the search path is pg_catalog, no shard is hidden, and no role's trigger fires. */
	bool uses_catalogs;
	/* Gets each row as a result of its own; may be NULL. */
	void (*receive)(const PGresult *row, void *argument);
	void *argument;
} remote_statement;

typedef struct remote
{
	int node;
	const char *server; /* for messages */
	/* The number in the last notice of progress. */
	int64 progress;
	/* The detail of the last warning, or NULL; and whether trying again may help with that. */
	const char *warning;
	bool warning_is_transient;
	/* NULL, or what it failed with. */
	const char *error;
	int sqlstate;
	/* The rest is remote.c's. */
	remote_statement statement;
	MemoryContext memory;
	MemoryContextCallback on_reset;
	PGconn *connection;
	PGresult *result;
	int64 connect_by;
	short awaited;
	bool is_connected;
	bool is_busy;
} remote;

typedef struct node_address
{
	const char *conninfo; /* the fields below override it */
	const char *host_keyword;
	const char *host;
	const char *port;
	const char *role;
	const char *database;
	int timeout_ms;
} node_address;

remote *remote_start(const node_address *node, remote_statement statement);
/* A further statement, once the one before has ended; unless that has failed. */
void remote_continue(remote *r, remote_statement statement);
/* Works for at most so long, and passes warnings on.  Returns whether any is still busy. */
bool remotes_advance(const List *remotes, int milliseconds);
/* Until each has its statement, and can do without us. */
void remotes_send(const List *remotes);
/* Each waits for all, and the second throws the first error. */
void remotes_wait(const List *remotes);
void remotes_finish(const List *remotes);

#endif
