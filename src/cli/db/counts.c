#include "counts.h"

static void
send_count(database *db, size_t part, size_t parts)
{
	database_send(db, QUERY("SELECT c.oid, pg_catalog.format('%I.%I', nspname, relname), "
							"pg_catalog.quote_ident(attribute), relkind, "
							"pg_catalog.pg_has_role(relowner, 'USAGE'), s.keyring, s.key_id, "
							"(SELECT name FROM @.ue_keys k WHERE k.keyring == s.keyring LIMIT 1), "
							"s.epoch, n_values, updates_left, fenced, "
							"relkind == 'f' OR relpersistence == 't' "
							"OR (relpersistence == 'u' AND pg_catalog.pg_is_in_recovery()) "
							"FROM @.ue_status_part($1::pg_catalog.int4, $2::pg_catalog.int4) s "
							"JOIN pg_catalog.pg_class c ON c.oid == s.relation::pg_catalog.oid "
							"JOIN pg_catalog.pg_namespace n ON n.oid == relnamespace "
							"ORDER BY 2, 3, s.keyring, s.epoch, s.key_id",
							TEXT(format_text("%zu", part)), TEXT(format_text("%zu", parts))));
}

static key_count
count_in(const rows *r, int i)
{
	return (key_count){
		.oid = row_text(r, i, 0),
		.table = row_text(r, i, 1),
		.column = row_text(r, i, 2),
		.kind = *(const char *) row_bytes(r, i, 3).data,
		.owned = row_flag(r, i, 4),
		.keyring = row_text(r, i, 5),
		.key_id = row_text(r, i, 6),
		.published_as = row_text(r, i, 7),
		.epoch = row_number(r, i, 8),
		.n_values = row_number(r, i, 9),
		.updates_left = row_number(r, i, 10),
		.fenced = row_flag(r, i, 11),
		.unreadable = row_flag(r, i, 12),
	};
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
			(t->n_values < 0) == (added.n_values < 0))
		{
			t->n_values += added.n_values > 0 ? added.n_values : 0;
			t->updates_left =
				added.updates_left < t->updates_left ? added.updates_left : t->updates_left;
			return;
		}
	}
	*ARRAY_ADD(s->at, s->count) = added;
}

static bool
collect_parts(value_counts *s, database_list connections)
{
	bool failed = false;

	*s = (value_counts){connections.at[0], NULL, 0};
	for (size_t part = 0; part < connections.count; part++)
		send_count(connections.at[part], part, connections.count);
	for (size_t part = 0; part < connections.count; part++)
	{
		size_t from_other_parts = s->count;
		const rows *r = database_result(connections.at[part]);

		failed = failed || r == NULL;
		for (int i = 0; r != NULL && i < r->count; i++)
			add_count(s, from_other_parts, count_in(r, i));
	}
	return !failed;
}

bool
count_values(value_counts *s, database *db)
{
	return collect_parts(s, (database_list){&db, 1});
}

static bool
run_on_all(database_list connections, const char *sql)
{
	for (size_t i = 0; i < connections.count; i++)
		if (database_try(connections.at[i], COMMAND(sql)) == NULL)
			return false;
	return true;
}

bool
count_values_together(value_counts *s, database_list connections)
{
	/* A pooler may have fewer server connections than open transactions would need. */
	if (connections.count == 1 || connections.at[0]->pooled)
		return count_values(s, connections.at[0]);
	if (!run_on_all(connections, "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"))
		return false;

	const rows *snapshot =
		database_try(connections.at[0],
					 COMMAND("SELECT pg_catalog.quote_literal(pg_catalog.pg_export_snapshot())"));

	return snapshot != NULL &&
		   run_on_all((database_list){connections.at + 1, connections.count - 1},
					  format_text("SET TRANSACTION SNAPSHOT %s", row_text(snapshot, 0, 0))) &&
		   collect_parts(s, connections) && run_on_all(connections, "COMMIT");
}
