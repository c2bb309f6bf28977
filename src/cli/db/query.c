#include <stdio.h>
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

	text_append_format(&message, "%s: %.*s", db->name, (int) bare.size, (const char *) bare.data);
	if (context != NULL && strncmp(context, "row (", strlen("row (")) == 0)
		text_append_format(&message, ", in %.*s", (int) strcspn(context, "\n"), context);
	if (detail != NULL)
		text_append_format(&message, "\n%s", detail);
	if (hint != NULL)
		text_append_format(&message, "\nhint: %s", hint);
	return message.data;
}

void
database_send(database *db, query q)
{
	const char *values[MAX_PARAMETERS] = {0};
	int sizes[MAX_PARAMETERS] = {0};
	int is_binary[MAX_PARAMETERS] = {0};

	for (int i = 0; i < q.count; i++)
	{
		values[i] = q.parameters[i].data;
		sizes[i] = (int) q.parameters[i].size;
		is_binary[i] = q.parameters[i].size > 0;
	}
	db->flags = q.flags;
	db->was_blocked = false;
	db->failure[0] = 0;
	note_activity(db);
	/* A failure shows in the connection's state, which database_receive() checks. */
	if ((q.flags & SEVERAL_COMMANDS) != 0)
		(void) PQsendQuery(db->connection, q.sql);
	else
		(void) PQsendQueryParams(db->connection, q.sql, q.count, NULL, values, sizes, is_binary,
								 (q.flags & BINARY_RESULT) != 0);
}

static void
note_failure(database *db, const PGresult *result, bool *failed)
{
	if (!*failed && has_state(result, ""))
		(void) snprintf(db->failure, sizeof db->failure, "%s",
						PQresultErrorField(result, PG_DIAG_SQLSTATE));
	if ((db->flags & MAY_BE_BLOCKED) != 0 &&
		(has_state(result, "55P03") || has_state(result, "40") ||
		 ((db->flags & MAY_TIME_OUT) != 0 && has_state(result, "57014"))))
		db->was_blocked = true;
	else if (!*failed && (db->flags & MAY_FAIL) == 0)
		complain("%s", database_message(db, result));
	*failed = true;
}

static PGresult *
next_result(database *db)
{
	for (bool is_sound = true; is_sound && PQisBusy(db->connection);
		 is_sound = PQconsumeInput(db->connection))
		wait_for_input(&db, 1, true);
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

void
database_send_all(database *db, const query *queries, size_t count)
{
	(void) PQenterPipelineMode(db->connection);
	for (size_t i = 0; i < count; i++)
		database_send(db, queries[i]);
	(void) PQpipelineSync(db->connection);
}

rows *
database_result_among(database *db, const query *queries, size_t count, size_t wanted)
{
	rows *kept = NULL;
	bool failed = false;

	for (size_t i = 0; i < count && PQstatus(db->connection) == CONNECTION_OK; i++)
	{
		db->flags = queries[i].flags;

		rows *r = database_result(db);

		failed |= r == NULL;
		if (i == wanted)
			kept = r;
		else
			memory_free(r);
	}
	PQclear(next_result(db));
	if (PQexitPipelineMode(db->connection) && !failed)
		return kept;
	memory_free(kept);
	return NULL;
}

rows *
database_try(database *db, query q)
{
	database_send(db, q);
	return database_result(db);
}

static rows *
or_leave(rows *r)
{
	if (r == NULL)
		leave(EXIT_INCOMPLETE);
	return r;
}

rows *
database_run(database *db, query q)
{
	return or_leave(database_try(db, q));
}

void
database_do(database *db, query q)
{
	memory_free(database_run(db, q));
}

bool
database_do_unless_blocked(database *db, query q)
{
	rows *result = database_try(db, flagged(MAY_BE_BLOCKED, q));

	if (result == NULL && !db->was_blocked)
		leave(EXIT_INCOMPLETE);
	memory_free(result);
	return result != NULL;
}

#define READING_SETTINGS                                                                           \
	"SET LOCAL search_path = pg_catalog, pg_temp; SET LOCAL row_security = off; "                  \
	"SET LOCAL DateStyle = 'ISO, YMD'; SET LOCAL IntervalStyle = postgres; "                       \
	"SET LOCAL TimeZone = 'UTC'; SET LOCAL extra_float_digits = 3; "                               \
	"SET LOCAL bytea_output = hex; SET LOCAL jit = off; "                                          \
	"SET LOCAL standard_conforming_strings = on; SET LOCAL quote_all_identifiers = off"

static query
start_of_reading(database *db)
{
	db->reading_is_nested = PQtransactionStatus(db->connection) != PQTRANS_IDLE;
	return SCRIPT(db->reading_is_nested
					  ? "SAVEPOINT reading; " READING_SETTINGS
					  : "BEGIN ISOLATION LEVEL READ COMMITTED; " READING_SETTINGS);
}

static query
end_of_reading(const database *db)
{
	return SCRIPT(db->reading_is_nested ? "ROLLBACK TO reading; RELEASE reading" : "ROLLBACK");
}

void
database_begin_reading(database *db)
{
	database_do(db, start_of_reading(db));
}

void
database_fix_settings(database *db)
{
	database_do(db, SCRIPT(READING_SETTINGS));
}

void
database_end_reading(database *db)
{
	database_do(db, end_of_reading(db));
}

rows *
database_try_read(database *db, query q)
{
	rows *begun = database_try(db, start_of_reading(db));
	rows *r = begun != NULL ? database_try(db, q) : NULL;

	/* Should this fail, so will the next statement. */
	if (begun != NULL)
		memory_free(database_try(db, flagged(MAY_FAIL, end_of_reading(db))));
	memory_free(begun);
	return r;
}

rows *
database_read(database *db, query q)
{
	return or_leave(database_try_read(db, q));
}

void
array_append(text *array, const char *element)
{
	bool is_first = array->size == 0;

	array->size -= !is_first;
	text_append_format(array, "%s%s}", is_first ? "{" : ",", element);
}

void
array_append_text(text *array, const char *element)
{
	text quoted = {0};

	if (element == NULL)
		return;
	text_append_string(&quoted, "\"");
	for (; *element != 0; element++)
		text_append_format(&quoted, "%s%c", *element == '"' || *element == '\\' ? "\\" : "",
						   *element);
	text_append_string(&quoted, "\"");
	array_append(array, quoted.data);
	text_free(&quoted);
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
