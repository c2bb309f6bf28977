/* What a change of suite needs of a database.  Once the key is published, it is too late to ask. */
#include "db/blocks.h"
#include "keys/change.h"
#include "rotation.h"

static ue_suite
suite_of(const rotation *r, const char *key_id)
{
	return ue_secret_key_name(keyfile_find(&r->file, key_id))->suite;
}

/* It is the library that counts here, whatever the version of the SQL. */
static void
require_library(database *db, ue_suite suite)
{
	const char *version = row_text(
		database_run(db, COMMAND(format_text("SELECT %s.ue_version()", db->schema))), 0, 0);

	if (strverscmp(version, "1.2") < 0)
		die("%s: %s needs ue 1.2 on the server, which has %s\nhint: install ue 1.2 or later there, "
			"and on its standbys and subscribers",
			db->name, ue_suite_name(suite), version);
}

/* Only the smallest values fit in a btree, so the application's own writes would fail. */
static void
refuse_btree(database *db, const key_count *t, ue_suite suite)
{
	const rows *found = database_read(
		db, QUERY("SELECT indexrelid::regclass FROM pg_index "
				  "JOIN pg_attribute ON attrelid = indrelid AND attnum = ANY (indkey) "
				  "JOIN pg_class c ON c.oid = indexrelid JOIN pg_am am ON am.oid = relam "
				  "WHERE indrelid = $1::oid AND quote_ident(attname) = $2 AND amname = 'btree'",
				  TEXT(t->oid), TEXT(t->column)));

	if (found->count > 0)
		die("%s: index %s holds the values of column %s of %s, and may have no room for those "
			"of %s\nhint: drop the index, or its constraint; it can find no value and enforce "
			"nothing, since each encryption differs",
			db->name, row_text(found, 0, 0), t->column, t->table, ue_suite_name(suite));
}

/* A token needs only the owner's rights, but the client has to read every row. */
static void
require_reading(database *db, const key_count *t)
{
	if (extents_of(db, t->oid) == NULL)
		die("%s: a change of family must read all of %s, so nothing was changed\n"
			"hint: connect as a role that may",
			db->name, t->table);
}

void
check_new_suite(const rotation *r, size_t database_index, ue_suite suite)
{
	const value_counts *s = &r->found[database_index];

	if (is_module_suite(suite))
		require_library(s->db, suite);
	for (const key_count *t = s->at; t < s->at + s->count; t++)
	{
		if (!count_is_of(t, r->target.keyring) || suite_of(r, t->key_id) == suite)
			continue;
		if (is_module_suite(suite_of(r, t->key_id)) && suite != UE_SUITE_128_MODULE)
			refuse_btree(s->db, t, suite);
		if (t->why_not_rotated == NULL && !token_leads(suite_of(r, t->key_id), suite))
			require_reading(s->db, t);
	}
}

/* Whoever added the file's last key was warned then, and may have been someone else. */
void
warn_of_pending_suite(const rotation *r, ue_suite suite)
{
	for (const publication *p = r->published; p < r->published + r->n_databases; p++)
	{
		if (p->name != NULL && suite_of(r, p->key_id) != ue_secret_key_name(r->target_key)->suite)
		{
			warn_of_new_suite(suite_of(r, p->key_id), suite);
			return;
		}
	}
}
