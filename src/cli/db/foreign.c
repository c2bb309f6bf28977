#include <string.h>

#include "foreign.h"

#define OPTION(options, name)                                                                      \
	"(SELECT option_value FROM pg_options_to_table(" options ") WHERE option_name = '" name "')"

database *
foreign_table_home(database *coordinator, const char *oid, database_list all)
{
	const rows *server = database_read(
		coordinator,
		QUERY("SELECT " OPTION("srvoptions", "host") ", " OPTION("srvoptions", "port") ", " OPTION(
				  "srvoptions",
				  "dbname") " FROM pg_foreign_table JOIN pg_foreign_server s ON s.oid = "
							"ftserver WHERE ftrelid = $1::oid",
			  TEXT(oid)));

	for (size_t i = 0; i < all.count && server->count == 1; i++)
	{
		const PGconn *shard = all.at[i]->connection;
		const char *host = row_text(server, 0, 0) != NULL ? row_text(server, 0, 0)
														  : PQhost(coordinator->connection);
		const char *port = row_text(server, 0, 1) != NULL ? row_text(server, 0, 1) : "5432";
		const char *name = row_text(server, 0, 2);

		if (name != NULL && strcmp(host, PQhost(shard)) == 0 && strcmp(port, PQport(shard)) == 0 &&
			strcmp(name, PQdb(shard)) == 0)
			return all.at[i];
	}
	return NULL;
}

/* Each foreign table: its OID, the remote schema and name, and its columns of types of their own.
 */
static const char foreign_tables[] = "SELECT ftrelid, coalesce(" OPTION(
	"ftoptions",
	"schema_name") ", nspname), "
				   "coalesce(" OPTION(
					   "ftoptions",
					   "table_name") ", relname), "
									 "ARRAY(SELECT format('%I %I', coalesce(" OPTION(
										 "attfdwoptions",
										 "column_name") ", attname), "
														"typname) FROM pg_attribute JOIN pg_type t "
														"ON t.oid = atttypid WHERE attrelid = "
														"ftrelid "
														"AND typnamespace <> "
														"'pg_catalog'::regnamespace) "
														"FROM pg_foreign_table JOIN pg_class c ON "
														"c.oid = ftrelid "
														"JOIN pg_namespace n ON n.oid = "
														"relnamespace";

/* Not if the other side is a view, or keeps the values as text: nothing there would count them. */
static bool
is_counted_in(database *home, const rows *tables, int row)
{
	return database_read(
			   home,
			   QUERY("SELECT FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace "
					 "WHERE nspname = $1::text AND relname = $2::text AND relkind IN ('r', 'p') "
					 "AND arraycontained($3::text[], ARRAY(SELECT format('%I %I', attname, "
					 "typname) COLLATE \"C\" FROM "
					 "pg_attribute JOIN pg_type t ON t.oid = atttypid WHERE attrelid = c.oid))",
					 TEXT(row_text(tables, row, 1)), TEXT(row_text(tables, row, 2)),
					 TEXT(row_text(tables, row, 3))))
			   ->count > 0;
}

void
find_tables_stored_elsewhere(database_list all)
{
	for (size_t i = 0; all.count > 1 && i < all.count; i++)
	{
		database *db = all.at[i];
		const rows *tables = database_read(db, COMMAND(foreign_tables));
		text oids = {0};

		for (int row = 0; !db->at_1_0 && row < tables->count; row++)
		{
			database *home = foreign_table_home(db, row_text(tables, row, 0), all);

			if (home != NULL && is_counted_in(home, tables, row))
				text_append_string(&oids, format_text("%s%s", oids.size == 0 ? "{" : ",",
													  row_text(tables, row, 0)));
		}
		db->stored_elsewhere = oids.size > 0 ? format_text("%s}", oids.data) : NULL;
	}
}
