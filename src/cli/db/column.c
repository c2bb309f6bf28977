#include <string.h>

#include "column.h"

static const char *
resolve(database *db, const char *expression, const char *name)
{
	const rows *found = database_try(
		db, flagged(MAY_FAIL, QUERY(format_text("SELECT pg_catalog.to_regclass(%s)::pg_catalog.oid",
												expression),
									TEXT(name))));

	return found != NULL ? row_text(found, 0, 0) : NULL;
}

table
require_table(database *db, const char *name)
{
	const char *as_sql = resolve(db, "$1::pg_catalog.text", name);
	const char *as_stored = resolve(db, "pg_catalog.quote_ident($1::pg_catalog.text)", name);
	const char *oid = as_sql != NULL ? as_sql : as_stored;

	if (oid == NULL)
		die("%s: there is no table %s, or its schema is closed to this role\nhint: check -d, and "
			"give the schema too, as in --table app.people",
			db->name, name);
	if (as_stored != NULL && strcmp(as_stored, oid) != 0)
		die("%s: %s could be either of two tables\nhint: write it as SQL would, with its schema",
			db->name, name);
	return (table){db, oid,
				   row_text(database_read(db, QUERY("SELECT $1::oid::regclass", TEXT(oid))), 0, 0)};
}

static column
read_column(const table *t, const char *condition, const char *name)
{
	const char *sql = format_text(
		"SELECT attname, quote_ident(attname), attnum, col_description(attrelid, attnum), "
		"    " COLUMN_VERSION ", format_type(atttypid, atttypmod), nullif(attcollation, "
		"    (SELECT typcollation FROM pg_type WHERE oid = atttypid))::regcollation, "
		"    format_type(base, -1), base = 'bytea'::regtype, base = ours, element = ours, "
		"    not_null, atthasdef OR attidentity <> '' "
		"FROM pg_attribute a, pg_typeof(NULL::%s.ue_ciphertext) ours, LATERAL ("
		"    WITH RECURSIVE layer AS (SELECT t.*, 0 AS depth FROM pg_type t WHERE oid = atttypid "
		"        UNION ALL SELECT t.*, depth + (l.typtype <> 'd')::int "
		"        FROM layer l JOIN pg_type t ON t.oid IN (l.typbasetype, l.typelem)) "
		"    SELECT max(oid) FILTER (WHERE typtype <> 'd' AND depth = 0) AS base, "
		"        max(oid) FILTER (WHERE typtype <> 'd' AND depth = 1) AS element, "
		"        bool_or(typnotnull AND depth = 0) AS not_null FROM layer) type "
		"WHERE attrelid = $1::oid AND attnum > 0 AND NOT attisdropped AND (%s) "
		"ORDER BY attname <> $2::text LIMIT 1",
		t->db->schema, condition);
	const rows *r = database_read(t->db, QUERY(sql, TEXT(t->oid), TEXT(name)));

	if (r->count == 0)
		return (column){0};
	return (column){row_text(r, 0, 0), row_text(r, 0, 1), row_number(r, 0, 2), row_text(r, 0, 3),
					row_text(r, 0, 4), row_text(r, 0, 5), row_text(r, 0, 6),   row_text(r, 0, 7),
					row_flag(r, 0, 8), row_flag(r, 0, 9), row_flag(r, 0, 10),  row_flag(r, 0, 11),
					row_flag(r, 0, 12)};
}

column
find_column(const table *t, const char *name)
{
	return read_column(t, "attname = $2::text", name);
}

column
require_column_number(const table *t, const char *number)
{
	column found = read_column(t, "attnum::text = $2::text", number);

	if (found.name == NULL)
		die("%s: a column of %s has been dropped meanwhile\nhint: run this again", t->db->name,
			t->name);
	return found;
}

column
find_column_as_given(const table *t, const char *name)
{
	return read_column(t,
					   "attname IN ($2::text, lower($2::text)) OR '\"' || replace(attname, "
					   "'\"', '\"\"') || '\"' = $2::text",
					   name);
}

column
require_column(const table *t, const char *name)
{
	column found = find_column_as_given(t, name);

	if (found.name == NULL)
		die("%s: %s has no column %s", t->db->name, t->name, name);
	return found;
}

rows *
list_leaves(const table *t)
{
	return database_read(t->db, QUERY(WITH_TREE "SELECT oid, rel, pg_relation_size(oid) / "
												"current_setting('block_size')::int "
												"FROM tree WHERE relkind = 'r' ORDER BY 1",
									  TEXT(t->oid)));
}

/* A cast to text is not the text form: it differs for boolean, character and inet. */
const char *
text_form_of(const char *quoted_column)
{
	return format_text(
		"CASE num_nulls(%1$s) WHEN 0 THEN convert_to(format('%%s', %1$s), 'UTF8') END",
		quoted_column);
}

/* In a few legacy encodings, two characters share a code point. */
const char *
text_form_is_lossy(const char *quoted_column)
{
	return format_text("convert_from(%s, 'UTF8') <> format('%%s', %s) COLLATE \"C\"",
					   text_form_of(quoted_column), quoted_column);
}

const char *
ciphertexts_in(const column *c, const char *schema)
{
	return c->is_ciphertext ? format_text("%s::%s.ue_ciphertext", c->quoted, schema)
							: format_text("unnest(%s::%s.ue_ciphertext[])", c->quoted, schema);
}
