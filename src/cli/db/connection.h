/*
 * Talking to a database.  The search path stays as it is, for users' triggers, so every query
 * qualifies every name, and casts its arguments so that only our own functions can match.
 */
#ifndef UE_CLI_DB_CONNECTION_H
#define UE_CLI_DB_CONNECTION_H

#include <libpq-fe.h>

#include "options.h"

typedef struct database
{
	PGconn *connection;
	const char *conninfo;
	const char *label;  /* for messages; it holds no password */
	const char *schema; /* the extension's, quoted */
	/* Behind a pooler, a session's settings would reach other clients and miss us. */
	bool pooled;
	bool quiet; /* whether to drop the server's warnings */
	int warnings;
	bool at_1_0; /* the extension's SQL has not been updated */
} database;

typedef struct database_list
{
	database **at;
	size_t count;
} database_list;

/* Checks the extension's version.  Free it to disconnect. */
database *database_connect(const char *conninfo);
/* Each -d, or libpq's default.  It dies unless all can be reached. */
database_list databases_connect(const options *given);

/* Binary parameters have a size; text ones have none, and may be NULL. */
typedef struct query
{
	const char *sql;
	ue_bytes parameters[6];
	int count;
	bool binary_result;
} query;

#define TEXT(string) ((ue_bytes){(string), 0})
/* In the SQL, "@" stands for the extension's schema and "==" for pg_catalog's "=". */
#define QUERY(sql, ...)                                                                            \
	((query){sql, {__VA_ARGS__}, sizeof((ue_bytes[]){__VA_ARGS__}) / sizeof(ue_bytes), false})
#define COMMAND(sql) ((query){sql, {{0}}, 0, false})

/* Free it to clear the result. */
typedef struct rows
{
	PGresult *result;
	int count;
} rows;

void database_send(database *db, query q);
/* The next result of what was sent, or NULL after the last.  Sets failed, and says why. */
rows *database_receive(database *db, bool *failed);
/* The one result of what was sent; NULL if it failed, after saying why. */
rows *database_result(database *db);
/* Each sends and waits.  The second dies if it fails. */
rows *database_try(database *db, query q);
rows *database_run(database *db, query q);

/* NULL for NULL. */
const char *row_text(const rows *r, int row, int column);
ue_bytes row_bytes(const rows *r, int row, int column);
bool row_flag(const rows *r, int row, int column);
/* -1 for NULL. */
int64_t row_number(const rows *r, int row, int column);

/* Keeps bind parameters out of the server's log for this connection, or returns false. */
bool database_hide_parameters(database *db);

#endif
