#include <string.h>

#include "foreign.h"

enum
{
	FOREIGN_OID,
	SERVER_HOST,
	SERVER_PORT,
	SERVER_DATABASE,
	REMOTE_SCHEMA,
	REMOTE_TABLE,
	REMOTE_COLUMNS /* those with types that are not built in */
};

/* One, or all if $1 is NULL. */
static const char foreign_tables[] =
	"SELECT ftrelid, server ->> 'host', coalesce(server ->> 'port', '5432'), server ->> 'dbname', "
	"    coalesce(remote ->> 'schema_name', nspname), coalesce(remote ->> 'table_name', relname), "
	"    ARRAY(SELECT format('%I %I', coalesce(option_value, attname), typname) "
	"        FROM pg_attribute JOIN pg_type t ON t.oid = atttypid "
	"        LEFT JOIN pg_options_to_table(attfdwoptions) ON option_name = 'column_name' "
	"        WHERE attrelid = ftrelid AND typnamespace <> 'pg_catalog'::regnamespace) "
	"FROM pg_foreign_table JOIN pg_foreign_server s ON s.oid = ftserver "
	"    JOIN pg_class c ON c.oid = ftrelid JOIN pg_namespace n ON n.oid = relnamespace, "
	"    LATERAL (SELECT json_object_agg(option_name, option_value) AS server "
	"        FROM pg_options_to_table(srvoptions)) of_server, "
	"    LATERAL (SELECT json_object_agg(option_name, option_value) AS remote "
	"        FROM pg_options_to_table(ftoptions)) of_table "
	"WHERE $1::oid IS NULL OR ftrelid = $1::oid";

static const char has_those_columns[] =
	"SELECT FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace "
	"WHERE nspname = $1::text AND relname = $2::text AND relkind IN ('r', 'p') "
	"AND $3::text[] <@ ARRAY(SELECT format('%I %I', attname, typname) COLLATE \"C\" "
	"    FROM pg_attribute JOIN pg_type t ON t.oid = atttypid WHERE attrelid = c.oid)";

static database *
home_of(const database *coordinator, const rows *tables, int row, database_list all)
{
	const char *host = row_text(tables, row, SERVER_HOST);
	const char *name = row_text(tables, row, SERVER_DATABASE);

	for (size_t i = 0; i < all.count && name != NULL; i++)
	{
		const PGconn *shard = all.at[i]->connection;

		if (strcmp(host != NULL ? host : PQhost(coordinator->connection), PQhost(shard)) == 0 &&
			strcmp(row_text(tables, row, SERVER_PORT), PQport(shard)) == 0 &&
			strcmp(name, PQdb(shard)) == 0)
			return all.at[i];
	}
	return NULL;
}

database *
foreign_table_home(database *coordinator, const char *oid, database_list all)
{
	const rows *found = database_read(coordinator, QUERY(foreign_tables, TEXT(oid)));

	return found->count == 1 ? home_of(coordinator, found, 0, all) : NULL;
}

/* Not if the other side is a view, or keeps the values as text: nothing there would count them. */
static bool
is_counted_in(database *home, const rows *tables, int row)
{
	const rows *found =
		database_read(home, QUERY(has_those_columns, TEXT(row_text(tables, row, REMOTE_SCHEMA)),
								  TEXT(row_text(tables, row, REMOTE_TABLE)),
								  TEXT(row_text(tables, row, REMOTE_COLUMNS))));

	return found->count > 0;
}

void
find_tables_stored_elsewhere(database_list all)
{
	for (size_t i = 0; all.count > 1 && i < all.count; i++)
	{
		database *db = all.at[i];
		const rows *tables = database_read(db, QUERY(foreign_tables, TEXT(NULL)));
		text oids = {0};

		for (int row = 0; db->minor_version > 0 && row < tables->count; row++)
		{
			database *home = home_of(db, tables, row, all);

			if (home != NULL && is_counted_in(home, tables, row))
				array_append(&oids, row_text(tables, row, FOREIGN_OID));
		}
		db->stored_elsewhere = oids.data;
	}
}
