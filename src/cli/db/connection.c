#include <stdlib.h>
#include <string.h>

#include "connection.h"
#include "io/lines.h"

static void
disconnect(void *db)
{
	PQfinish(((database *) db)->connection);
}

static void
clear(void *r)
{
	PQclear(((rows *) r)->result);
}

/* Of the context only a row's place is kept: the rest may repeat parameters. */
static char *
message_of(const database *db, const PGresult *result)
{
	const char *primary = PQresultErrorField(result, PG_DIAG_MESSAGE_PRIMARY);
	const char *detail = PQresultErrorField(result, PG_DIAG_MESSAGE_DETAIL);
	const char *hint = PQresultErrorField(result, PG_DIAG_MESSAGE_HINT);
	const char *context = PQresultErrorField(result, PG_DIAG_CONTEXT);
	text message = {0};

	primary = primary != NULL ? primary : PQerrorMessage(db->connection);

	ue_bytes bare = trimmed((ue_bytes){primary, strlen(primary)});

	text_append_string(&message, db->label);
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

static void
show_notice(void *argument, const PGresult *notice)
{
	database *db = argument;
	const char *severity = PQresultErrorField(notice, PG_DIAG_SEVERITY_NONLOCALIZED);

	if (db->quiet || severity == NULL || strcmp(severity, "WARNING") != 0)
		return;

	char *message = message_of(db, notice);

	warn_user("%s", message);
	db->warnings++;
	memory_free(message);
}

static char *
expand(const database *db, const char *sql)
{
	text expanded = {0};

	for (; *sql != 0; sql++)
	{
		if (*sql == '@')
			text_append_string(&expanded, db->schema);
		else if (strncmp(sql, "==", 2) == 0)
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
	const char *values[6] = {0};
	int sizes[6] = {0};
	int is_binary[6] = {0};
	char *sql = expand(db, q.sql);

	for (int i = 0; i < q.count; i++)
	{
		values[i] = q.parameters[i].data;
		sizes[i] = (int) q.parameters[i].size;
		is_binary[i] = q.parameters[i].size > 0;
	}
	/* A failure shows in the connection's state, which database_receive() checks. */
	(void) PQsendQueryParams(db->connection, sql, q.count, NULL, values, sizes, is_binary,
							 q.binary_result);
	memory_free(sql);
}

rows *
database_receive(database *db, bool *failed)
{
	PGresult *result;

	while ((result = PQgetResult(db->connection)) != NULL &&
		   PQresultStatus(result) == PGRES_FATAL_ERROR)
	{
		if (!*failed)
			complain("%s", message_of(db, result));
		*failed = true;
		PQclear(result);
	}
	if (result == NULL)
	{
		if (!*failed && PQstatus(db->connection) != CONNECTION_OK)
			complain("%s: the connection is lost", db->label);
		*failed = *failed || PQstatus(db->connection) != CONNECTION_OK;
		return NULL;
	}

	rows *r = memory_with_release(sizeof *r, clear);

	*r = (rows){result, PQntuples(result)};
	return r;
}

rows *
database_result(database *db)
{
	bool failed = false;
	rows *r = database_receive(db, &failed);

	if (r == NULL && !failed)
		complain("%s", message_of(db, NULL));
	/* The commit can still fail after the rows have come. */
	if (r != NULL)
		memory_free(database_receive(db, &failed));
	return failed ? NULL : r;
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

static void
find_extension(database *db)
{
	const rows *found = database_run(
		db,
		COMMAND("SELECT pg_catalog.quote_ident(nspname), extversion, pg_catalog.pg_backend_pid() "
				"FROM pg_catalog.pg_extension JOIN pg_catalog.pg_namespace n ON n.oid == "
				"extnamespace WHERE extname == 'ue'"));

	if (found->count == 0)
		die("%s: the extension is not installed in this database\nhint: run CREATE EXTENSION ue "
			"there",
			db->label);
	/* Later releases keep what this one calls, but may need a client to do more. */
	if (strtol(PQgetvalue(found->result, 0, 1), NULL, 10) != strtol(ue_version(), NULL, 10))
		die("%s: the extension has version %s, and this command has %s\nhint: upgrade the older "
			"one; for the extension, run ALTER EXTENSION ue UPDATE",
			db->label, row_text(found, 0, 1), ue_version());
	db->schema = row_text(found, 0, 0);
	db->at_1_0 = strcmp(row_text(found, 0, 1), "1.0") == 0;
	db->pooled = row_number(found, 0, 2) != PQbackendPID(db->connection);
}

database *
database_connect(const char *conninfo)
{
	const char *keywords[] = {"fallback_application_name", "dbname", "client_encoding", NULL};
	const char *values[] = {"ue", conninfo, "UTF8", NULL};
	database *db = memory_with_release(sizeof *db, disconnect);

	db->conninfo = conninfo;
	db->connection = PQconnectdbParams(keywords, values, true);
	db->label = "could not connect";
	if (PQstatus(db->connection) != CONNECTION_OK)
		die("%s", message_of(db, NULL));
	db->label = format_text("%s on %s:%s", PQdb(db->connection), PQhost(db->connection),
							PQport(db->connection));
	PQsetNoticeReceiver(db->connection, show_notice, db);
	find_extension(db);
	/* A sweep may take hours, and should stop soon after this command does. */
	if (!db->pooled)
		memory_free(database_run(
			db,
			COMMAND("SELECT pg_catalog.set_config('statement_timeout', '0', false), "
					"pg_catalog.set_config('client_connection_check_interval', '100', false)")));
	return db;
}

database_list
databases_connect(const options *given)
{
	database_list all = {.count = given->n_databases > 0 ? given->n_databases : 1};

	all.at = memory_new(all.count * sizeof(database *));
	for (size_t i = 0; i < all.count; i++)
		all.at[i] = database_connect(given->n_databases > 0 ? given->databases[i] : NULL);
	return all;
}

bool
database_hide_parameters(database *db)
{
	if (!db->pooled)
		memory_free(database_run(
			db,
			COMMAND("SELECT pg_catalog.set_config(name, '0', false) FROM pg_catalog.pg_settings "
					"WHERE name == ANY ('{log_parameter_max_length, "
					"log_parameter_max_length_on_error, auto_explain.log_parameter_max_length}') "
					"AND (context == 'user' OR pg_catalog.has_parameter_privilege(name, 'SET'))")));

	const rows *hidden = database_run(
		db, COMMAND("SELECT pg_catalog.current_setting('log_parameter_max_length_on_error') == '0' "
					"AND (pg_catalog.current_setting('log_parameter_max_length') == '0' "
					"OR (NOT pg_catalog.current_setting('log_statement') == 'all' "
					"AND pg_catalog.current_setting('log_min_duration_statement') == '-1' "
					"AND pg_catalog.current_setting('log_min_duration_sample') == '-1' "
					"AND pg_catalog.current_setting('log_transaction_sample_rate') == '0'))"));

	return row_flag(hidden, 0, 0);
}
