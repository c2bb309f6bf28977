#include <stdlib.h>
#include <string.h>

#include "io/lines.h"
#include "query.h"
#include "waiting.h"

static void
clear(void *memory)
{
	const rows *r = memory;

	for (int row = 0; r->holds_plaintext && row < r->count; row++)
		for (int column = 0; column < PQnfields(r->result); column++)
			ue_wipe(PQgetvalue(r->result, row, column),
					(size_t) PQgetlength(r->result, row, column));
	PQclear(r->result);
}

static bool
has_state(const PGresult *result, const char *prefix)
{
	const char *state = PQresultErrorField(result, PG_DIAG_SQLSTATE);

	return state != NULL && strncmp(state, prefix, strlen(prefix)) == 0;
}

/* Of the context only a row's place is kept: the rest may repeat parameters. */
char *
database_message(const database *db, const PGresult *result)
{
	const char *primary = PQresultErrorField(result, PG_DIAG_MESSAGE_PRIMARY);
	const char *detail = PQresultErrorField(result, PG_DIAG_MESSAGE_DETAIL);
	const char *hint = PQresultErrorField(result, PG_DIAG_MESSAGE_HINT);
	const char *context = PQresultErrorField(result, PG_DIAG_CONTEXT);
	text message = {0};

	if ((db->flags & HOLDS_PLAINTEXT) != 0 && (has_state(result, "22") || context != NULL))
		primary =
			format_text("%s (SQLSTATE %s; the server's log has the message, which may quote it)",
						has_state(result, "22") ? "a value is not valid for its type or encoding"
												: "a trigger or function failed on a value",
						PQresultErrorField(result, PG_DIAG_SQLSTATE));
	if ((db->flags & HOLDS_PLAINTEXT) != 0)
		detail = hint = NULL;
	primary = primary != NULL ? primary : PQerrorMessage(db->connection);

	ue_bytes bare = trimmed((ue_bytes){primary, strlen(primary)});

	text_append_string(&message, db->name);
	text_append_string(&message, ": ");
	text_append(&message, bare.data, bare.size);
	if (context != NULL && strncmp(context, "row (", strlen("row (")) == 0)
	{
		text_append_string(&message, ", in ");
		text_append(&message, context, strcspn(context, "\n"));
	}
	text_append_string(&message, detail != NULL ? "\n" : "");
	text_append_string(&message, detail != NULL ? detail : "");
	text_append_string(&message, hint != NULL ? "\nhint: " : "");
	text_append_string(&message, hint != NULL ? hint : "");
	return message.data;
}

static char *
expand(const database *db, const char *sql)
{
	text expanded = {0};
	char quote = 0;

	for (; *sql != 0; sql++)
	{
		if (*sql == quote || (quote == 0 && (*sql == '"' || *sql == '\'')))
			quote ^= *sql;
		if (quote == 0 && *sql == '@')
			text_append_string(&expanded, db->schema);
		else if (quote == 0 && strncmp(sql, "==", 2) == 0)
		{
			text_append_string(&expanded, "OPERATOR(pg_catalog.=)");
			sql++;
		}
		else
			text_append(&expanded, sql, 1);
	}
	return expanded.data;
}

void
database_send(database *db, query q)
{
	const char *values[MAX_PARAMETERS] = {0};
	int sizes[MAX_PARAMETERS] = {0};
	int is_binary[MAX_PARAMETERS] = {0};
	char *sql = expand(db, q.sql);

	for (int i = 0; i < q.count; i++)
	{
		values[i] = q.parameters[i].data;
		sizes[i] = (int) q.parameters[i].size;
		is_binary[i] = q.parameters[i].size > 0;
	}
	db->flags = q.flags;
	db->was_blocked = false;
	/* A failure shows in the connection's state, which database_receive() checks. */
	if ((q.flags & SEVERAL_COMMANDS) != 0)
		(void) PQsendQuery(db->connection, sql);
	else
		(void) PQsendQueryParams(db->connection, sql, q.count, NULL, values, sizes, is_binary,
								 (q.flags & BINARY_RESULT) != 0);
	memory_free(sql);
}

static void
note_failure(database *db, const PGresult *result, bool *failed)
{
	if ((db->flags & MAY_BE_BLOCKED) != 0 &&
		(has_state(result, "55P03") || has_state(result, "40")))
		db->was_blocked = true;
	else if (!*failed && (db->flags & MAY_FAIL) == 0)
		complain("%s", database_message(db, result));
	*failed = true;
}

static PGresult *
next_result(const database *db)
{
	wait_for_result(db);
	return PQgetResult(db->connection);
}

rows *
database_receive(database *db, bool *failed)
{
	PGresult *result;

	while ((result = next_result(db)) != NULL && PQresultStatus(result) == PGRES_FATAL_ERROR)
	{
		note_failure(db, result, failed);
		PQclear(result);
	}
	if (result == NULL && PQstatus(db->connection) != CONNECTION_OK)
		note_failure(db, NULL, failed);
	if (result == NULL)
		return NULL;

	rows *r = memory_with_release(sizeof *r, clear);

	*r = (rows){result, PQntuples(result), (db->flags & HOLDS_PLAINTEXT) != 0};
	return r;
}

/* The commit can still fail after the rows have come. */
rows *
database_result(database *db)
{
	bool failed = false;
	rows *last = NULL;

	for (rows *r; (r = database_receive(db, &failed)) != NULL; last = r)
		memory_free(last);
	if (last == NULL && !failed)
		note_failure(db, NULL, &failed);
	if (!failed)
		return last;
	memory_free(last);
	return NULL;
}

rows *
database_try(database *db, query q)
{
	database_send(db, q);
	return database_result(db);
}

rows *
database_run(database *db, query q)
{
	rows *r = database_try(db, q);

	if (r == NULL)
		leave(EXIT_INCOMPLETE);
	return r;
}

void
database_do(database *db, query q)
{
	memory_free(database_run(db, q));
}

void
database_begin_reading(database *db)
{
	db->reading_is_nested = PQtransactionStatus(db->connection) != PQTRANS_IDLE;

	char *script = format_text(
		"%s; SET LOCAL search_path = pg_catalog, pg_temp; SET LOCAL row_security = off; "
		"SET LOCAL DateStyle = 'ISO, YMD'; SET LOCAL IntervalStyle = postgres; "
		"SET LOCAL TimeZone = 'UTC'; SET LOCAL extra_float_digits = 3; "
		"SET LOCAL bytea_output = hex; SET LOCAL jit = off",
		db->reading_is_nested ? "SAVEPOINT reading" : "BEGIN ISOLATION LEVEL READ COMMITTED");

	database_do(db, SCRIPT(script));
	memory_free(script);
}

void
database_end_reading(database *db)
{
	database_do(
		db, SCRIPT(db->reading_is_nested ? "ROLLBACK TO reading; RELEASE reading" : "ROLLBACK"));
}

rows *
database_read(database *db, query q)
{
	database_begin_reading(db);

	rows *r = database_run(db, q);

	database_end_reading(db);
	return r;
}

const char *
quoted_literal(database *db, const char *string)
{
	return row_text(database_run(db, QUERY("SELECT pg_catalog.quote_literal($1::pg_catalog.text)",
										   TEXT(string))),
					0, 0);
}

const char *
row_text(const rows *r, int row, int column)
{
	return PQgetisnull(r->result, row, column) ? NULL : PQgetvalue(r->result, row, column);
}

ue_bytes
row_bytes(const rows *r, int row, int column)
{
	return (ue_bytes){PQgetvalue(r->result, row, column),
					  (size_t) PQgetlength(r->result, row, column)};
}

bool
row_flag(const rows *r, int row, int column)
{
	return row_text(r, row, column) != NULL && PQgetvalue(r->result, row, column)[0] == 't';
}

int64_t
row_number(const rows *r, int row, int column)
{
	return row_text(r, row, column) == NULL ? -1
											: strtoll(PQgetvalue(r->result, row, column), NULL, 10);
}
