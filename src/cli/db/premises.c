#include <inttypes.h>

#include "premises.h"

static const char *
number_of(const column *c)
{
	return format_text("%" PRId64, c->number);
}

void
rely_on_key(premises *p, const publication *current)
{
	array_append_text(&p->names, current->name);
	array_append(&p->key_ids, current->key_id);
}

void
rely_on_column(premises *p, const column *c)
{
	if (c->name == NULL)
		return;
	array_append(&p->numbers, number_of(c));
	array_append(&p->versions, c->version);
}

void
rely_on_added_column(premises *p, const column *c)
{
	rely_on_column(p, c);
	if (c->name != NULL)
		array_append(&p->added, number_of(c));
}

#define RUN_AGAIN "\nhint: nothing is lost; run this again"

/* A key that is published after this look cannot be retired before the transaction ends. */
static const char changes[] =
	"SELECT format('%s has been renamed or dropped meanwhile', $2::text) "
	"    WHERE $1::oid::regclass::text <> $2::text "
	"UNION ALL SELECT CASE WHEN attisdropped "
	"    THEN format('a column of %s has been dropped meanwhile, or its job has ended', $2::text) "
	"    ELSE format('column %I of %s has been altered meanwhile', attname, $2::text) END "
	"    FROM unnest($3::int2[], $4::text[]) known (number, version) "
	"    JOIN pg_attribute a ON (attrelid, attnum) = ($1::oid, number) "
	"    WHERE version <> " COLUMN_VERSION " "
	"UNION ALL SELECT format('%s has come to have a column %I of its own meanwhile', "
	"        own.attrelid::regclass, attname) "
	"    FROM pg_attribute top JOIN pg_attribute own USING (attname) "
	"    WHERE top.attrelid = $1::oid AND top.attnum = ANY ($5::int2[]) "
	"    AND own.attrelid = $6::oid AND $6::oid <> $1::oid AND own.attislocal "
	"UNION ALL SELECT format('a part of %s has been detached or dropped meanwhile', $2::text) "
	"    WHERE $1::oid NOT IN (WITH RECURSIVE line (member) AS (SELECT $6::oid "
	"    UNION SELECT inhparent FROM pg_inherits, line WHERE inhrelid = member) TABLE line) "
	"UNION ALL SELECT format('a rotation has published another key as \"%s\" meanwhile', name) "
	"    FROM unnest($7::text[], $8::text[]) known (name, key_id) WHERE key_id IS DISTINCT FROM ";

static query
listing_changes(const premises *p, const char *written_oid, const char *result)
{
	const table *t = &p->table;

	return QUERY(format_text("SELECT %s FROM (%s (SELECT key_id FROM %s.ue_keys "
							 "WHERE name = known.name ORDER BY epoch DESC LIMIT 1)) c (change)",
							 result, changes, t->db->schema),
				 TEXT(t->oid), TEXT(t->name), TEXT(p->numbers.data), TEXT(p->versions.data),
				 TEXT(p->added.data), TEXT(written_oid), TEXT(p->names.data),
				 TEXT(p->key_ids.data));
}

/* Plain SQL can raise an error only by accident, such as a sentence that is no number. */
query
asserting_premises(const premises *p, const char *written_oid)
{
	return flagged(MAY_FAIL, listing_changes(p, written_oid, "change::int"));
}

void
check_premises(const premises *p, const char *written_oid)
{
	query q = listing_changes(p, written_oid, "change");
	rows *found = database_run(p->table.db, q);

	if (found->count > 0)
		die("%s: %s" RUN_AGAIN, p->table.db->name, row_text(found, 0, 0));
	memory_free(found);
	memory_free((char *) q.sql);
}

void
check_premises_and_name(const premises *p)
{
	const table *t = &p->table;
	rows *held = database_run(t->db, QUERY("SELECT FROM pg_locks "
										   "WHERE pid = pg_backend_pid() AND relation = $1::oid",
										   TEXT(t->oid)));

	if (held->count == 0)
		die("%s: the name %s has passed to another table meanwhile" RUN_AGAIN, t->db->name,
			t->name);
	memory_free(held);
	check_premises(p, t->oid);
}

void
begin_reading_rows(const premises *p, query q)
{
	database_begin_reading(p->table.db);
	database_send(p->table.db, q);
	(void) PQsetSingleRowMode(p->table.db->connection);
}

void
end_reading_rows(const premises *p, bool failed)
{
	if (!failed)
		check_premises_and_name(p);
	database_end_reading(p->table.db);
}

int64_t
count_rows(const premises *p, const char *condition)
{
	const table *t = &p->table;

	database_begin_reading(t->db);

	const rows *count = database_run(
		t->db, COMMAND(format_text("SELECT count(*) FROM %s WHERE %s", t->name, condition)));

	check_premises_and_name(p);
	database_end_reading(t->db);
	return row_number(count, 0, 0);
}
