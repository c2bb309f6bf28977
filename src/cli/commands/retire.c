#include <stdlib.h>

#include "commands.h"
#include "db/verify.h"
#include "keys/change.h"

/* Whether a foreign table is stored in one of the databases that this command retires. */
static bool
is_among(const value_counts *coordinator, const key_count *table, database_list all)
{
	const rows *server = database_run(
		coordinator->db,
		QUERY("SELECT (SELECT option_value FROM pg_catalog.pg_options_to_table(srvoptions) WHERE "
			  "option_name == wanted) "
			  "FROM pg_catalog.pg_foreign_table JOIN pg_catalog.pg_foreign_server s ON s.oid == "
			  "ftserver, "
			  "pg_catalog.unnest('{host, port, dbname}'::pg_catalog.text[]) WITH ORDINALITY w "
			  "(wanted, position) "
			  "WHERE ftrelid == $1::pg_catalog.oid ORDER BY w.position",
			  TEXT(table->oid)));

	for (size_t i = 0; i < all.count && server->count == 3; i++)
	{
		const PGconn *shard = all.at[i]->connection;
		const char *host = row_text(server, 0, 0) != NULL ? row_text(server, 0, 0)
														  : PQhost(coordinator->db->connection);
		const char *port = row_text(server, 1, 0) != NULL ? row_text(server, 1, 0) : "5432";
		const char *name = row_text(server, 2, 0);

		if (name != NULL && strcmp(host, PQhost(shard)) == 0 && strcmp(port, PQport(shard)) == 0 &&
			strcmp(name, PQdb(shard)) == 0)
			return true;
	}
	return false;
}

/* Returns whether there are any.  It dies unless all of them are retired where they are stored. */
static bool
check_foreign_tables(const value_counts *s, database_list all)
{
	bool any = false;

	for (const key_count *t = s->at; t < s->at + s->count; t++)
	{
		if (t->kind == 'f' && !is_among(s, t, all))
			die("%s: %s is a foreign table, and can be fenced only where it is stored\nhint: add a "
				"-d with the host, port and dbname of its foreign server",
				s->db->label, t->table);
		any = any || t->kind == 'f';
	}
	return any;
}

static const char *
rotation_to_finish(const options *given)
{
	return format_text("%s --resume",
					   command_line(given, "rotate", TAKES_KEY | TAKES(OPT_DATABASE)));
}

static publication
require_same_publication(database *db, const options *given, const keyfile *file,
						 const publication *elsewhere)
{
	publication published = require_publication(db, given, file);

	if (elsewhere->name != NULL && strcmp(elsewhere->key_id, published.key_id) != 0)
		die("%s: \"%s\" is at epoch %lld here, and at another key in the database before\nhint: "
			"first run: %s",
			db->label, given->operand, (long long) published.epoch, rotation_to_finish(given));
	return published;
}

static void
retire_in(database *db, const options *given, bool trust_foreign)
{
	const char *name = given->operand;
	int warnings = db->warnings;

	if (database_try(db, QUERY("CALL @.ue_retire($1::pg_catalog.text, $2::pg_catalog.bool)",
							   TEXT(name), TEXT(trust_foreign ? "t" : "f"))) == NULL)
	{
		note("hint: values under earlier keys are rotated by: %s", rotation_to_finish(given));
		leave(EXIT_INCOMPLETE);
	}
	note("%s: no value is under an earlier key of \"%s\"%s.", db->label, name,
		 db->warnings == warnings ? ", and none can be written" : "");
}

static void
archive(const options *given, keyfile *file, database_list all, const ue_key_name *current)
{
	if (!verify_databases(all, file).all_decrypt)
		die("the old keys stay in %s, since not every value was shown to decrypt", file->name);

	size_t moved = keyfile_archive(file, current, given->value[OPT_ARCHIVE]);

	note("Moved %s to %s. Keep that file as long as any backup from before the rotation.",
		 counted((int64_t) moved, "old key"), given->value[OPT_ARCHIVE]);
}

static int
run(const options *given)
{
	keyfile file = keyfile_load(given);

	if (has_option(given, OPT_ARCHIVE))
		keyfile_check_archive(&file, given->value[OPT_ARCHIVE]);

	database_list all = databases_connect(given);
	bool *has_foreign = memory_new(all.count * sizeof(bool));
	publication published = {0};

	for (size_t i = 0; i < all.count; i++)
	{
		value_counts s;

		published = require_same_publication(all.at[i], given, &file, &published);
		if (!count_values(&s, all.at[i]))
			return EXIT_INCOMPLETE;
		check_key_file(&file, given->operand, &published, &s);
		has_foreign[i] = check_foreign_tables(&s, all);
	}
	/* The shards first: a coordinator relies on their fences. */
	for (int coordinators = 0; coordinators <= 1; coordinators++)
		for (size_t i = 0; i < all.count; i++)
			if (has_foreign[i] == coordinators)
				retire_in(all.at[i], given, has_foreign[i]);

	const ue_key_name *current = ue_secret_key_name(keyfile_find(&file, published.key_id));

	if (has_option(given, OPT_ARCHIVE))
		archive(given, &file, all, current);
	else if (keyfile_is_file(&file))
		note(
			"Backups still need the old keys. Run this with --archive FILE to move them out of %s.",
			file.name);
	keyfile_unstage(&file, current);
	return EXIT_SUCCESS;
}

const command retire_command = {
	"retire",
	run,
	TAKES_KEY | TAKES(OPT_DATABASE) | TAKES(OPT_ARCHIVE),
	REQUIRED_NAME,
	"NAME -k FILE [-d DB]... [--archive FILE]",
	"Prove that the earlier keys are unused, and fence them out",
	"It never destroys a key. Backups still need the old ones.",
	"ue retire pii -k pii.key -d app --archive pii-old.key",
};
