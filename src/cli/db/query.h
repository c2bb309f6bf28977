/*
 * Asking a database.  A query on the catalogs runs in a reading, where only pg_catalog is on the
 * search path.  A call into the extension, or a write, keeps the role's own path for users'
 * triggers and indexes; so it qualifies every name and operator, and casts its arguments to match
 * exactly.
 */
#ifndef UE_CLI_DB_QUERY_H
#define UE_CLI_DB_QUERY_H

#include <libpq-fe.h>

#include "io/memory.h"

typedef struct database
{
	PGconn *connection;
	const char *conninfo;
	const char *name;   /* for messages; it holds no password */
	const char *schema; /* the extension's, quoted */
	long minor_version; /* of the extension's SQL */
	bool is_utf8;
	bool has_citus;
	bool has_timescale;
	/* An array literal of the foreign tables that another -d stores, or NULL if there are none. */
	const char *stored_elsewhere;
	const char *surveyed_keyrings; /* for old_sql.c */
	/* Behind a pooler, a session's settings would reach other clients and miss us. */
	bool pooled;
	/* Once they are checked, so that each tenant need not ask. */
	bool is_writable;
	bool may_publish;
	int warnings;
	bool has_missed_a_node; /* as a warning has said */
	int64_t rotated;        /* as the last notice of progress has it */
	/* The flags of the query that was sent last, and whether it was blocked. */
	unsigned flags;
	bool was_blocked;
	char failure[sizeof "00000"]; /* its SQLSTATE, or "" */
	/* Since when it has been silent, and after how many seconds to ask whose lock it waits for. */
	double silent_since;
	double look_at;
	bool reading_is_nested; /* in a transaction that was open before */
} database;

enum
{
	BINARY_RESULT = 1,
	/* Its result is wiped, and its errors are shown without what may quote a value. */
	HOLDS_PLAINTEXT = 2,
	/* If another transaction is in the way, it fails without a word and sets was_blocked. */
	MAY_BE_BLOCKED = 4,
	MAY_FAIL = 8, /* without a word */
	SEVERAL_COMMANDS = 16,
	/* Its statement_timeout counts as being blocked. */
	MAY_TIME_OUT = 32
};

#define MAX_PARAMETERS 8

/* Binary parameters have a size; text ones have none, and may be NULL. */
typedef struct query
{
	const char *sql;
	ue_bytes parameters[MAX_PARAMETERS];
	int count;
	unsigned flags;
} query;

#define TEXT(string) ((ue_bytes){(string), 0})
#define QUERY(sql, ...)                                                                            \
	((query){sql, {__VA_ARGS__}, sizeof((ue_bytes[]){__VA_ARGS__}) / sizeof(ue_bytes), 0})
#define COMMAND(sql) ((query){sql, {{0}}, 0, 0})
#define SCRIPT(sql) ((query){sql, {{0}}, 0, SEVERAL_COMMANDS})

static inline query
flagged(unsigned flags, query q)
{
	q.flags |= flags;
	return q;
}

/* Free it to clear the result. */
typedef struct rows
{
	PGresult *result;
	int count;
	bool holds_plaintext;
} rows;

void database_send(database *db, query q);
/* The next result of what was sent, or NULL after the last.  Sets failed, and says why. */
rows *database_receive(database *db, bool *failed);
/* The last result of what was sent; NULL if it failed, after saying why. */
rows *database_result(database *db);
/*
 * Several at once, so that the server never waits for this process between them.  After one has
 * failed, the others are left out.  The second function gives one's result, or NULL if any failed.
 */
void database_send_all(database *db, const query *queries, size_t count);
rows *database_result_among(database *db, const query *queries, size_t count, size_t wanted);
/* Each sends and waits.  All but the first die if it fails. */
rows *database_try(database *db, query q);
rows *database_run(database *db, query q);
void database_do(database *db, query q);

/*
 * Between these two, only pg_catalog is on the search path, a policy is an error and not a filter,
 * and values have one text form whatever the role's settings.  Nothing of it outlasts the end.
 */
void database_begin_reading(database *db);
void database_end_reading(database *db);
/* Those settings alone, until the open transaction ends. */
void database_fix_settings(database *db);
/* One query, between the two.  The second dies if it fails. */
rows *database_try_read(database *db, query q);
rows *database_read(database *db, query q);

/* Runs a statement that may be blocked, and returns whether it was not.  It dies otherwise. */
bool database_do_unless_blocked(database *db, query q);

/* As an SQL literal, for a statement that takes no parameter. */
const char *quoted_literal(database *db, const char *string);

/* Adds an element to the text of an array, which starts empty and is always whole. */
void array_append(text *array, const char *element);
/* The same for any text, which it quotes.  NULL adds nothing. */
void array_append_text(text *array, const char *element);

/* NULL for NULL. */
const char *row_text(const rows *r, int row, int column);
ue_bytes row_bytes(const rows *r, int row, int column);
bool row_flag(const rows *r, int row, int column);
/* -1 for NULL. */
int64_t row_number(const rows *r, int row, int column);

/* A message or warning of the server, or libpq's last if the result is NULL. */
char *database_message(const database *db, const PGresult *result);

#endif
