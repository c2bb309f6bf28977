/*
 * Values that a unique index tells apart, and that would get one tag under :casefold.  Only libue
 * can fold them, and only the server has room for them all.  So their tags go to a temporary table.
 */
#include <string.h>

#include "keys/tagging.h"
#include "migration.h"

/* It is no column's label, so these tags match none that gets stored. */
#define LABEL "ue collisions:casefold"
#define MAX_LISTED "20"

enum
{
	FETCHED_PLACE,
	FETCHED_GROUP,
	FETCHED_FIRST_VALUE
};

static const conversion *
folded_column(const migration *m, const char *name)
{
	FOR_EACH_DUE (c, m)
		if (name != NULL && strcmp(c->source.name, name) == 0 && label_folds(c->job.label))
			return c;
	return NULL;
}

/* Rows of one group agree in the index's other keys.  NULL if the index has no folded key. */
static const char *
selecting_keys(const migration *m, const rows *keys)
{
	text values = {0}, others = {0}, all = {0};

	for (int i = 0; i < keys->count; i++)
	{
		const conversion *c = folded_column(m, row_text(keys, i, 0));

		if (c != NULL)
			text_append_format(&values, ", %s", plaintext_in(c, &c->source));
		else
			text_append_format(&others, "%s (%s)", others.size == 0 ? "ORDER BY" : ",",
							   row_text(keys, i, 1));
		text_append_format(&all, "%s%s", i > 0 ? ", " : "", row_text(keys, i, 1));
	}
	if (values.size == 0)
		return NULL;
	return format_text("SELECT ctid::text, (dense_rank() OVER (%s))::text%s FROM ONLY %s "
					   "WHERE num_nulls(%s) = 0 AND %s",
					   others.size > 0 ? others.data : "", values.data, row_text(keys, 0, 2),
					   all.data, row_text(keys, 0, 3));
}

static void
store_tags(const migration *m, const char *table_name, const rows *fetched)
{
	handles *tags = handles_new();
	text lines = {0};

	for (int row = 0; row < fetched->count; row++)
	{
		text_append_format(&lines, "%s %s", row_text(fetched, row, FETCHED_PLACE),
						   row_text(fetched, row, FETCHED_GROUP));
		for (int i = FETCHED_FIRST_VALUE; i < PQnfields(fetched->result); i++)
		{
			const char *problem =
				failure_of(ue_tags(&tags->buffer, any_tenant(&m->keys)->file.keys,
								   string_bytes(LABEL), row_bytes(fetched, row, i)));

			if (problem != NULL)
				die("%s: %s, ctid %s: %s", m->db->name, table_name,
					row_text(fetched, row, FETCHED_PLACE), problem);

			const char *tag = tag_text(tags->buffer.data);

			text_append_string(&lines, tag);
			memory_free((char *) tag);
			ue_buffer_free(&tags->buffer);
		}
		text_append_string(&lines, "\n");
	}
	database_do(m->db, QUERY("INSERT INTO pg_temp.ue_folded "
							 "SELECT split_part(line, ' ', 1), split_part(line, ' ', 2) "
							 "FROM string_to_table($1::text, chr(10)) line WHERE line <> ''",
							 TEXT(lines.data)));
	text_free(&lines);
	memory_free(tags);
}

static void
refuse_groups(const migration *m, const char *index_name, const char *table_name)
{
	const rows *groups = database_run(
		m->db, COMMAND("SELECT array_to_string(places, ' and '), count(*) OVER (), "
					   "    (SELECT string_agg(quote_literal(p), ', ') FROM unnest(places) p) "
					   "FROM (SELECT (array_agg(place ORDER BY place::tid))[:10] "
					   "    FROM pg_temp.ue_folded GROUP BY key HAVING count(*) > 1) g (places) "
					   "ORDER BY places[1]::tid LIMIT " MAX_LISTED));
	text list = {0}, places = {0};

	for (int i = 0; i < groups->count; i++)
	{
		text_append_format(&list, "\n  ctid %s", row_text(groups, i, 0));
		text_append_format(&places, "%s%s", i > 0 ? ", " : "", row_text(groups, i, 2));
	}
	if (groups->count > 0)
		die("%s: unique index %s has %s of rows whose values collide under :casefold:%s\n"
			"hint: change those values, or give a label without :casefold; to see the rows, "
			"run: SELECT * FROM ONLY %s WHERE ctid IN (%s)",
			m->db->name, index_name, counted(row_number(groups, 0, 1), "group"), list.data,
			table_name, places.data);
}

void
refuse_collisions(const migration *m, const char *index_oid)
{
	database *db = m->db;
	const rows *keys = database_read(
		db, QUERY("SELECT attname, pg_get_indexdef(indexrelid, n, false), indrelid::regclass, "
				  "    coalesce(pg_get_expr(indpred, indrelid), 'true'), indexrelid::regclass "
				  "FROM pg_index JOIN pg_class ON oid = indexrelid AND relkind = 'i' "
				  "CROSS JOIN generate_series(1, indnkeyatts) n "
				  "LEFT JOIN pg_attribute ON (attrelid, attnum) = (indrelid, indkey[n - 1]) "
				  "WHERE indexrelid = $1::oid AND indisunique ORDER BY n",
				  TEXT(index_oid)));
	const char *selection = selecting_keys(m, keys);

	if (selection == NULL)
		return;
	database_begin_reading(db);
	if (database_try(db, flagged(MAY_FAIL, COMMAND("CREATE TEMPORARY TABLE ue_folded "
												   "(place text, key text COLLATE \"C\")"))) ==
		NULL)
		warn_user("this role cannot create a temporary table, so values of %s that collide "
				  "under :casefold show only when --finish builds their index",
				  row_text(keys, 0, 2));
	else
	{
		database_do(db, flagged(HOLDS_PLAINTEXT,
								COMMAND(format_text("DECLARE ue_keys CURSOR FOR %s", selection))));
		for (bool has_more = true; has_more;)
		{
			rows *fetched = database_run(
				db, flagged(BINARY_RESULT | HOLDS_PLAINTEXT, COMMAND("FETCH 2000 FROM ue_keys")));

			has_more = fetched->count > 0;
			if (has_more)
				store_tags(m, row_text(keys, 0, 2), fetched);
			memory_free(fetched);
		}
		refuse_groups(m, row_text(keys, 0, 4), row_text(keys, 0, 2));
	}
	database_end_reading(db);
}
