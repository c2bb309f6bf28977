/* What a change of suite needs of a database.  Once the key is published, it is too late to ask. */
#include "db/blocks.h"
#include "keys/change.h"
#include "rotation.h"

static ue_suite
suite_of(const rotation *r, const char *key_id)
{
	return ue_secret_key_name(keyfile_find(&r->file, key_id))->suite;
}

/* It is the library that counts here, and that may be newer than the SQL. */
static void
require_library(database *db, ue_suite suite)
{
	const char *version = row_text(
		database_run(db, COMMAND(format_text("SELECT %s.ue_version()", db->schema))), 0, 0);

	if (strverscmp(version, "1.2") < 0)
		die("%s: %s needs ue 1.2 on the server, which has %s\nhint: install ue 1.2 or later there, "
			"and on its standbys and subscribers",
			db->name, is_module_suite(suite) ? ue_suite_name(suite) : "an authenticated key",
			version);
}

/* An index that stores the column's values themselves, or their casts; or NULL. */
static const char *
index_holding(database *db, const key_count *t)
{
	const rows *found = database_read(
		db, QUERY("SELECT indexrelid::regclass FROM pg_index "
				  "JOIN pg_attribute c ON c.attrelid = indrelid AND quote_ident(c.attname) = $2 "
				  "JOIN pg_attribute i ON i.attrelid = indexrelid AND i.attlen < 0 "
				  "WHERE indrelid = $1::oid AND (indkey[i.attnum - 1] = c.attnum OR starts_with("
				  "    ltrim(pg_get_indexdef(indexrelid, i.attnum, true), '('), $2 || '::'))",
				  TEXT(t->oid), TEXT(t->column)));

	return found->count > 0 ? row_text(found, 0, 0) : NULL;
}

/*
 * Only the smallest values fit in an index, so the application's own writes would fail.  An empty
 * column may be for another keyring, and gets a warning.
 */
static void
check_indexes(database *db, const key_count *t, ue_suite from, ue_suite to)
{
	bool values_grow = is_module_suite(from) && arithmetic_of(to) != arithmetic_of(from) &&
					   arithmetic_of(to) != UE_SUITE_128_MODULE;
	const char *index = values_grow ? index_holding(db, t) : NULL;

	if (index == NULL)
		return;

	const char *message = format_text(
		"%s: index %s holds the values of column %s of %s, and may have no room for those of %s\n"
		"hint: drop the index, or its constraint; it can find no value and enforce nothing, since "
		"each encryption differs",
		db->name, index, t->column, t->table, ue_suite_name(to));

	if (t->n_values > 0)
		die("%s", message);
	warn_user("%s", message);
}

/* A token needs only the owner's rights, but the client has to read every row. */
static void
require_reading(database *db, const key_count *t)
{
	if (extents_of(db, t->oid) == NULL)
		die("%s: encrypting anew on the client must read all of %s, so nothing was changed\n"
			"hint: connect as a role that may",
			db->name, t->table);
}

void
check_new_suite(const rotation *r, size_t database_index, ue_suite suite)
{
	const value_counts *s = &r->found[database_index];
	const publication *published = &r->published[database_index];

	if (s->db->minor_version < 2 && (is_module_suite(suite) || ue_authenticates(suite)))
		require_library(s->db, suite);
	for (const key_count *t = s->at; t < s->at + s->count; t++)
	{
		if (t->n_values == 0 && published->name != NULL)
			check_indexes(s->db, t, suite_of(r, published->key_id), suite);
		if (!count_is_of(t, r->target.keyring))
			continue;
		check_indexes(s->db, t, suite_of(r, t->key_id), suite);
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
		if (p->name != NULL &&
			arithmetic_of(suite_of(r, p->key_id)) != arithmetic_of(target_suite(r)))
		{
			warn_of_new_suite(suite_of(r, p->key_id), suite);
			return;
		}
	}
}
