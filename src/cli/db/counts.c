#include "counts.h"
#include "errands.h"
#include "old_sql.h"

/* Its parameters are the part, and the number of parts. */
static const char *
survey(const value_counts *s)
{
	database *db = s->db;
	const char *source =
		db->minor_version < 2
			? old_survey(db)
			: format_text(
				  "%s.ue_survey(NULL::pg_catalog.regclass[], $1::pg_catalog.int4, "
				  "$2::pg_catalog.int4, '%s'::pg_catalog.regclass[], %s::pg_catalog.text[])",
				  db->schema, db->stored_elsewhere != NULL ? db->stored_elsewhere : "{}",
				  s->unless_retired != NULL ? quoted_literal(db, s->unless_retired) : "NULL");

	return format_text(
		"SELECT oid, COALESCE(identity, oid::pg_catalog.text) COLLATE pg_catalog.\"C\", "
		"    pg_catalog.quote_ident(attribute), type OPERATOR(pg_catalog.=) 'foreign table', "
		"    keyring, key_id, (SELECT name FROM %s.ue_keys k "
		"        WHERE k.keyring OPERATOR(pg_catalog.=) s.keyring LIMIT 1), "
		"    epoch, n_values, updates_left, n_envelopes, n_rotated_envelopes, fenced, "
		"    counted_keyrings, why_not_counted, why_not_rotated "
		"FROM %s s, CAST(relation AS pg_catalog.oid) oid, "
		"    pg_catalog.pg_identify_object('pg_catalog.pg_class'::pg_catalog.regclass, oid, 0) "
		"ORDER BY 2, 3, keyring, epoch, key_id",
		db->schema, source);
}

static key_count
count_in(const rows *r, int i)
{
	return (key_count){
		row_text(r, i, 0),   row_text(r, i, 1),   row_text(r, i, 2),    row_flag(r, i, 3),
		row_text(r, i, 4),   row_text(r, i, 5),   row_text(r, i, 6),    row_number(r, i, 7),
		row_number(r, i, 8), row_number(r, i, 9), row_number(r, i, 10), row_number(r, i, 11),
		row_flag(r, i, 12),  row_text(r, i, 13),  row_text(r, i, 14),   row_text(r, i, 15)};
}

static bool
same_text(const char *a, const char *b)
{
	return a == NULL || b == NULL ? a == b : strcmp(a, b) == 0;
}

/* Adds it to its like among the first counts, which came from the other parts. */
static void
add_count(value_counts *s, size_t from_other_parts, key_count added)
{
	for (size_t i = 0; i < from_other_parts; i++)
	{
		key_count *t = &s->at[i];

		if (same_text(t->oid, added.oid) && same_text(t->column, added.column) &&
			same_text(t->key_id, added.key_id) && t->epoch == added.epoch &&
			(t->n_values < 0) == (added.n_values < 0) &&
			same_text(t->counted_keyrings, added.counted_keyrings))
		{
			t->n_values += added.n_values > 0 ? added.n_values : 0;
			t->n_envelopes += added.n_envelopes > 0 ? added.n_envelopes : 0;
			t->n_rotated_envelopes += added.n_rotated_envelopes > 0 ? added.n_rotated_envelopes : 0;
			t->updates_left =
				added.updates_left < t->updates_left ? added.updates_left : t->updates_left;
			return;
		}
	}
	*ARRAY_ADD(s->at, s->count) = added;
}

static bool
run_on_all(database_list connections, const char *sql)
{
	for (size_t i = 0; i < connections.count; i++)
		if (database_try(connections.at[i], COMMAND(sql)) == NULL)
			return false;
	return true;
}

/* A pooler may have fewer server connections than open transactions would need. */
static database_list
parts_of(const value_counts *s)
{
	return (database_list){s->connections.at, s->db->pooled ? 1 : s->connections.count};
}

static bool
share_snapshot(database_list parts)
{
	if (!run_on_all(parts, "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"))
		return false;

	const rows *snapshot = database_try(
		parts.at[0], COMMAND("SELECT pg_catalog.quote_literal(pg_catalog.pg_export_snapshot())"));

	return snapshot != NULL &&
		   run_on_all((database_list){parts.at + 1, parts.count - 1},
					  format_text("SET TRANSACTION SNAPSHOT %s", row_text(snapshot, 0, 0)));
}

static void
add_part(value_counts *s, const errand *part)
{
	size_t from_other_parts = s->count;

	s->failed = s->failed || part->failed;
	for (int i = 0; !s->failed && i < part->result->count; i++)
		add_count(s, from_other_parts, count_in(part->result, i));
}

bool
all_are_counted(const value_counts *counts, size_t n)
{
	for (size_t i = 0; i < n; i++)
		if (counts[i].failed)
			return false;
	return true;
}

bool
count_values(value_counts *counts, size_t n)
{
	errand *errands = NULL;
	size_t n_errands = 0;

	for (value_counts *s = counts; s < counts + n; s++)
	{
		database_list parts = parts_of(s);

		s->count = 0;
		s->failed = s->failed || (parts.count > 1 && !share_snapshot(parts));

		const char *sql = s->failed ? NULL : survey(s);

		for (size_t part = 0; !s->failed && part < parts.count; part++)
		{
			errand *e = ARRAY_ADD(errands, n_errands);

			*e = errand_of(parts.at[part], QUERY(sql, TEXT(format_text("%zu", part)),
												 TEXT(format_text("%zu", parts.count))));
			e->argument = s;
		}
	}
	run_errands(errands, n_errands, NULL, NULL);
	for (size_t i = 0; i < n_errands; i++)
		add_part(errands[i].argument, &errands[i]);
	for (value_counts *s = counts; s < counts + n; s++)
	{
		s->failed = s->failed || (parts_of(s).count > 1 && !run_on_all(parts_of(s), "COMMIT"));
		s->failed = s->failed || !old_survey_holds(s->db);
		s->count = s->failed ? 0 : s->count;
	}
	return all_are_counted(counts, n);
}

value_counts *
count_values_in(database_list all, const char *unless_retired)
{
	value_counts *counts = memory_new(all.count * sizeof *counts);

	for (size_t i = 0; i < all.count; i++)
		counts[i] = (value_counts){
			.db = all.at[i], .connections = {&all.at[i], 1}, .unless_retired = unless_retired};
	(void) count_values(counts, all.count);
	return counts;
}

void
complain_of_unknown(const database *db, const key_count *t)
{
	complain("%s: could not look into column %s of %s\nhint: %s", db->name, t->column, t->table,
			 t->why_not_counted);
}
