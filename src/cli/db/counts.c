#include "counts.h"

/* The join is outer, so that a table which the catalog hides cannot drop out of the count. */
static void
send_count(database *db, size_t part, size_t parts)
{
	database_send(
		db,
		QUERY(
			format_text(
				"SELECT c.oid, pg_catalog.quote_ident(nspname) OPERATOR(pg_catalog.||) '.' "
				"OPERATOR(pg_catalog.||) pg_catalog.quote_ident(relname), "
				"pg_catalog.quote_ident(attribute), relkind, "
				"pg_catalog.pg_has_role(relowner, 'USAGE'), s.keyring, s.key_id, "
				"(SELECT name FROM @.ue_keys k WHERE k.keyring == s.keyring LIMIT 1), "
				"s.epoch, n_values, updates_left, fenced, relkind == 'f' OR relpersistence == 't' "
				"OR (relpersistence == 'u' AND pg_catalog.pg_is_in_recovery()), %s "
				"FROM @.%s s "
				"LEFT JOIN pg_catalog.pg_class c ON c.oid == s.relation::pg_catalog.oid "
				"LEFT JOIN pg_catalog.pg_namespace n ON n.oid == relnamespace "
				"ORDER BY 2, 3, s.keyring, s.epoch, s.key_id",
				db->has_citus
					? "relkind == 'r' AND EXISTS (SELECT FROM pg_catalog.pg_dist_partition "
					  "WHERE logicalrelid::pg_catalog.oid == c.oid)"
					: "false",
				db->stored_elsewhere != NULL
					? format_text("ue_status_without($1::pg_catalog.int4, $2::pg_catalog.int4, "
								  "'%s'::pg_catalog.regclass[])",
								  db->stored_elsewhere)
					: "ue_status_part($1::pg_catalog.int4, $2::pg_catalog.int4)"),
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
		.is_sharded = row_flag(r, i, 13),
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
run_on_all(database_list connections, const char *sql)
{
	for (size_t i = 0; i < connections.count; i++)
		if (database_try(connections.at[i], COMMAND(sql)) == NULL)
			return false;
	return true;
}

/* A pooler may have fewer server connections than open transactions would need. */
static database_list
parts_among(database_list connections)
{
	return (database_list){connections.at, connections.at[0]->pooled ? 1 : connections.count};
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

static bool
start_counting(database_list parts)
{
	if (parts.count > 1 && !share_snapshot(parts))
		return false;
	for (size_t part = 0; part < parts.count; part++)
		send_count(parts.at[part], part, parts.count);
	return true;
}

static bool
add_part(value_counts *s, const rows *r)
{
	size_t from_other_parts = s->count;

	for (int i = 0; r != NULL && i < r->count; i++)
	{
		if (row_text(r, i, 0) == NULL)
		{
			complain("%s: a table was made or dropped while it was counted, or pg_class hides "
					 "it\nhint: run this again",
					 s->db->name);
			return false;
		}
		add_count(s, from_other_parts, count_in(r, i));
	}
	return r != NULL;
}

static bool
finish_counting(value_counts *s, database_list parts)
{
	bool complete = true;

	for (size_t part = 0; part < parts.count; part++)
		complete = add_part(s, database_result(parts.at[part])) && complete;
	return complete && (parts.count == 1 || run_on_all(parts, "COMMIT"));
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
count_values(value_counts *counts, const database_list *connections, size_t n)
{
	for (size_t i = 0; i < n; i++)
		counts[i] = (value_counts){.db = connections[i].at[0],
								   .failed = counts[i].failed ||
											 !start_counting(parts_among(connections[i]))};
	for (size_t i = 0; i < n; i++)
		if (!counts[i].failed && !finish_counting(&counts[i], parts_among(connections[i])))
			counts[i] = (value_counts){.db = counts[i].db, .failed = true};
	return all_are_counted(counts, n);
}

value_counts *
count_values_in(database_list all)
{
	value_counts *counts = memory_new(all.count * sizeof *counts);
	database_list *each = memory_new(all.count * sizeof *each);

	for (size_t i = 0; i < all.count; i++)
		each[i] = (database_list){&all.at[i], 1};
	(void) count_values(counts, each, all.count);
	return counts;
}

void
complain_of_unknown(const database *db, const key_count *t)
{
	complain("%s: could not look into column %s of %s\nhint: %s", db->name, t->column, t->table,
			 t->unreadable ? "see the warnings above"
						   : "run this as the owner of the key's name, or as a role that may read "
							 "all of the table");
}
