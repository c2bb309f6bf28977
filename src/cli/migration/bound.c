/*
 * Whether other values have this column as their context.  A column's record says so.  Without one,
 * the only way to know is to try some values.
 */
#include <string.h>

#include "migration.h"

#define SAMPLE_ROWS 100

static bool
is_witness(const column *c)
{
	return strncmp(c->name, WITNESS_PREFIX, strlen(WITNESS_PREFIX)) == 0 ||
		   strncmp(c->name, TENANT_WITNESS_PREFIX, strlen(TENANT_WITNESS_PREFIX)) == 0 ||
		   strncmp(c->name, CONTEXT_WITNESS_PREFIX, strlen(CONTEXT_WITNESS_PREFIX)) == 0;
}

static const char *
a_value_of(const column *c)
{
	return c->is_ciphertext ? c->quoted
							: format_text("(SELECT v FROM unnest(%s) v WHERE num_nulls(v) = 0 "
										  "LIMIT 1)",
										  c->quoted);
}

/* Only for comparing, so it is not converted: another column need not be valid UTF-8. */
static const char *
printed(const column *c)
{
	return format_text("format('%%s', %s) COLLATE \"C\"", c->quoted);
}

/* A row whose context is also among the other texts loses nothing. */
static bool
is_bound(const conversion *c, const table *t, const column *holder, const char *other_texts)
{
	const char *sql = format_text(
		"SELECT value, context FROM (SELECT %1$s::bytea, %2$s, %3$s IN (%4$s) FROM %5$s "
		"WHERE num_nulls(%1$s, %6$s) = 0 LIMIT %7$d) sample (value, context, has_twin) "
		"WHERE NOT has_twin",
		a_value_of(holder), text_form_of(c->source.quoted), printed(&c->source), other_texts,
		t->name, c->source.quoted, SAMPLE_ROWS);
	rows *sample = database_read(t->db, flagged(BINARY_RESULT | HOLDS_PLAINTEXT, COMMAND(sql)));
	handles *opened = handles_new();
	bool opens = false;

	for (int i = 0; i < sample->count && !opens; i++)
		opens = ue_decrypt(&opened->buffer, c->of->keys.reading->decryptor, row_bytes(sample, i, 0),
						   row_bytes(sample, i, 1)) == UE_OK;
	memory_free(opened);
	memory_free(sample);
	return opens;
}

static _Noreturn void
refuse_holder(const conversion *c, const char *table_name, const char *holder)
{
	die("%s: column %s of %s is the context of column %s, and a context must stay readable\n"
		"hint: decrypt the second column, and encrypt it with another context; or keep a plain "
		"copy of the first column in the row",
		c->of->db->name, c->source.quoted, table_name, holder);
}

static void
refuse_unrecorded_in(const conversion *c, const table *t)
{
	const rows *names = database_read(
		t->db, QUERY("SELECT attname, EXISTS (SELECT FROM pg_constraint k "
					 "    WHERE conrelid = attrelid AND attnum = ANY (conkey) AND " IS_RECORD ") "
					 "FROM pg_attribute WHERE attrelid = $1::oid "
					 "AND attnum > 0 AND NOT attisdropped "
					 "AND attname <> ALL (ARRAY[$2::text, $3::text]) ORDER BY attnum",
					 TEXT(t->oid), TEXT(c->source.name), TEXT(c->job.copy.name)));
	column *holders = NULL;
	size_t n_holders = 0;
	text other_texts = {0};

	/* The empty context is none. */
	text_append_string(&other_texts, "''");
	for (int i = 0; i < names->count; i++)
	{
		column other = find_column(t, row_text(names, i, 0));
		bool is_encrypted = other.is_ciphertext || other.is_ciphertext_array;

		if (is_encrypted && !row_flag(names, i, 1))
			*ARRAY_ADD(holders, n_holders) = other;
		else if (!is_encrypted && other.name != NULL && !is_witness(&other))
			text_append_format(&other_texts, ", %s", printed(&other));
	}
	for (size_t i = 0; i < n_holders; i++)
		if (is_bound(c, t, &holders[i], other_texts.data))
			refuse_holder(c, t->name, holders[i].quoted);
}

/* A record depends on its context column, so one that comes later still stops the swap. */
void
refuse_if_context_of_others(const conversion *c)
{
	const table *t = c->of->table;
	const rows *recorded = database_read(
		t->db, QUERY(WITH_TREE "SELECT rel, quote_ident(holder.attname) FROM tree "
							   "JOIN pg_attribute a ON a.attrelid = rel AND a.attname = $2::text "
							   "JOIN pg_constraint k ON conrelid = rel AND " IS_RECORD " "
							   "JOIN pg_attribute holder "
							   "    ON (holder.attrelid, holder.attnum) = (rel, conkey[1]) "
							   "WHERE a.attnum = ANY (conkey[2:]) ORDER BY coninhcount",
					 TEXT(t->oid), TEXT(c->source.name)));
	const rows *tables = database_read(
		t->db, QUERY(WITH_TREE "SELECT oid, rel FROM tree WHERE oid = $1::oid "
							   "OR EXISTS (SELECT FROM pg_attribute WHERE attrelid = rel "
							   "    AND attnum > 0 AND attislocal AND NOT attisdropped)",
					 TEXT(t->oid)));

	if (recorded->count > 0)
		refuse_holder(c, row_text(recorded, 0, 0), row_text(recorded, 0, 1));
	for (int i = 0; i < tables->count; i++)
		refuse_unrecorded_in(c, &(table){t->db, row_text(tables, i, 0), row_text(tables, i, 1)});
}
