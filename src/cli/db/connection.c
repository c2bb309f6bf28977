#include <stdlib.h>
#include <string.h>

#include "connection.h"
#include "waiting.h"

#define PROGRESS_NOTICE "00UE1"
#define LOCK_NOT_AVAILABLE "55P03"
#define CONNECTION_FAILURE "08006"
/* Commands that are sent together share a transaction, which the setting does not outlast. */
#define WITH_OWN_PATH "SET LOCAL search_path = pg_catalog, pg_temp; "

static void
disconnect(void *db)
{
	PQfinish(((database *) db)->connection);
}

static void
show_notice(void *argument, const PGresult *notice)
{
	database *db = argument;
	const char *severity = PQresultErrorField(notice, PG_DIAG_SEVERITY_NONLOCALIZED);
	const char *state = PQresultErrorField(notice, PG_DIAG_SQLSTATE);

	if (state != NULL && strcmp(state, PROGRESS_NOTICE) == 0)
		db->rotated = strtoll(PQresultErrorField(notice, PG_DIAG_MESSAGE_PRIMARY), NULL, 10);
	if (state != NULL && strcmp(state, LOCK_NOT_AVAILABLE) == 0 && severity != NULL &&
		strcmp(severity, "NOTICE") == 0)
		note("%s", database_message(db, notice));
	if (severity == NULL || strcmp(severity, "WARNING") != 0)
		return;

	char *message = database_message(db, notice);

	warn_user("%s", message);
	db->warnings++;
	db->has_missed_a_node |= state != NULL && strcmp(state, CONNECTION_FAILURE) == 0;
	memory_free(message);
}

static void
find_extension(database *db)
{
	const rows *found = database_run(
		db, SCRIPT(WITH_OWN_PATH "SELECT extnamespace::regnamespace, extversion, pg_backend_pid(), "
								 "to_regclass('pg_catalog.pg_dist_partition') IS NOT NULL, "
								 "EXISTS (SELECT FROM pg_extension WHERE extname = 'timescaledb'), "
								 "getdatabaseencoding() = 'UTF8' "
								 "FROM pg_extension WHERE extname = 'ue'"));
	char *after_major;

	if (found->count == 0)
		die("%s: the extension is not installed in this database\nhint: run CREATE EXTENSION ue "
			"there",
			db->name);
	/* Later releases keep what this one calls, but may need a client to do more. */
	if (strtol(PQgetvalue(found->result, 0, 1), &after_major, 10) != strtol(ue_version(), NULL, 10))
		die("%s: the extension has version %s, and this command has %s\nhint: upgrade the older "
			"one; for the extension, run ALTER EXTENSION ue UPDATE",
			db->name, row_text(found, 0, 1), ue_version());
	db->schema = row_text(found, 0, 0);
	db->minor_version = strtol(after_major + (*after_major == '.'), NULL, 10);
	db->has_citus = row_flag(found, 0, 3);
	db->has_timescale = row_flag(found, 0, 4);
	db->is_utf8 = row_flag(found, 0, 5);
	db->pooled = row_number(found, 0, 2) != PQbackendPID(db->connection);
}

/* A sweep may take hours, with other connections idle, and should stop soon after we do. */
static bool
prepare_session(database *db)
{
	static const char sql[] = WITH_OWN_PATH
		"SET client_min_messages = notice; SET client_connection_check_interval = 100; "
		"SELECT set_config(name, '0', false) FROM pg_settings WHERE name IN ('statement_timeout', "
		"'idle_session_timeout', 'idle_in_transaction_session_timeout', 'transaction_timeout')";

	return database_try(db, SCRIPT(sql)) != NULL;
}

/* It cannot fence a table, and a key that is published there reaches no other node. */
static void
refuse_citus_worker(database *db)
{
	const rows *group =
		database_run(db, COMMAND("SELECT groupid FROM pg_catalog.pg_dist_local_group"));

	if (row_number(group, 0, 0) != 0)
		die("%s: this is a worker of a Citus cluster\nhint: give the coordinator alone", db->name);
}

static database *
connect_to(const char *conninfo)
{
	database *db = memory_with_release(sizeof *db, disconnect);

	db->conninfo = conninfo;
	db->connection = open_connection(conninfo);
	db->name = "could not connect";
	if (PQstatus(db->connection) != CONNECTION_OK)
		die("%s", database_message(db, NULL));
	db->name = format_text("%s on %s:%s", PQdb(db->connection), PQhost(db->connection),
						   PQport(db->connection));
	PQsetNoticeReceiver(db->connection, show_notice, db);
	find_extension(db);
	if (db->has_citus)
		refuse_citus_worker(db);
	if (!db->pooled && !prepare_session(db))
		leave(EXIT_INCOMPLETE);
	return db;
}

/* In such a URI, libpq would take part of the password for the host, the port or the database. */
static bool
has_stray_at(const char *uri)
{
	const char *authority = strstr(uri, "://") + strlen("://");
	const char *rest = authority + strcspn(authority, "@/");

	rest += *rest == '@';
	return memchr(rest, '@', strcspn(rest, "=")) != NULL;
}

/* libpq's own messages would quote the string, or parts of it, and with them the password. */
static void
check_conninfo(const char *conninfo)
{
	bool is_uri = strncmp(conninfo, "postgresql://", strlen("postgresql://")) == 0 ||
				  strncmp(conninfo, "postgres://", strlen("postgres://")) == 0;
	bool is_name = !is_uri && strchr(conninfo, '=') == NULL;
	const char *colon = strchr(conninfo, ':');
	PQconninfoOption *parsed = is_name ? NULL : PQconninfoParse(conninfo, NULL);
	bool is_valid = is_name ? colon == NULL || strchr(colon, '@') == NULL
							: parsed != NULL && !(is_uri && has_stray_at(conninfo));

	PQconninfoFree(parsed);
	if (!is_valid)
		die("could not connect: -d is not a valid connection string; it is not shown, since it may "
			"hold a password\nhint: write 'host=HOST dbname=NAME user=ROLE' or "
			"postgresql://ROLE@HOST/NAME, with any @ : / in a part percent-encoded; a password is "
			"safer in ~/.pgpass");
}

database_list
databases_connect(const options *given)
{
	const option_list *named = &given->every[OPT_DATABASE];
	database_list all = {.count = named->count > 0 ? named->count : 1};

	all.at = memory_new(all.count * sizeof(database *));
	for (size_t i = 0; i < named->count; i++)
		check_conninfo(named->at[i]);
	for (size_t i = 0; i < all.count; i++)
		all.at[i] = connect_to(named->count > 0 ? named->at[i] : NULL);
	return all;
}

database *
database_connect(const options *given)
{
	if (given->every[OPT_DATABASE].count > 1)
		die_of_usage("\"ue %s\" takes one -d\nhint: run it once for each database",
					 given->command->name);
	return databases_connect(given).at[0];
}

/* It asks nothing that could fail, since a server that is going down must not end the command. */
database *
database_connect_again(const database *first)
{
	database *db = memory_with_release(sizeof *db, disconnect);

	*db = *first;
	db->connection = open_connection(first->conninfo);
	PQsetNoticeReceiver(db->connection, show_notice, db);
	if (PQstatus(db->connection) == CONNECTION_OK && (db->pooled || prepare_session(db)))
		return db;
	memory_free(db);
	return NULL;
}

bool
database_hide_parameters(database *db)
{
	static const char hide[] = WITH_OWN_PATH
		"SELECT set_config(name, '0', false) FROM pg_settings "
		"WHERE name IN ('log_parameter_max_length', 'log_parameter_max_length_on_error', "
		"'auto_explain.log_parameter_max_length') "
		"AND (context = 'user' OR has_parameter_privilege(name, 'SET'))";
	static const char are_hidden[] =
		WITH_OWN_PATH "SELECT current_setting('log_parameter_max_length_on_error') = '0' "
					  "AND (current_setting('log_parameter_max_length') = '0' "
					  "OR (current_setting('log_statement') <> 'all' "
					  "AND current_setting('log_min_duration_statement') = '-1' "
					  "AND current_setting('log_min_duration_sample') = '-1' "
					  "AND current_setting('log_transaction_sample_rate') = '0'))";

	if (!db->pooled)
		database_do(db, SCRIPT(hide));
	return row_flag(database_run(db, SCRIPT(are_hidden)), 0, 0);
}

void
database_require_search(const database *db)
{
	if (db->minor_version == 0)
		die("%s: search needs version 1.1 of the extension, and this has 1.0\nhint: have a "
			"superuser run ALTER EXTENSION ue UPDATE",
			db->name);
}
