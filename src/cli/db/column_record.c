#include <string.h>

#include "column_record.h"

enum
{
	FACT_CONTEXT,
	FACT_TYPE,
	FACT_COLLATION,
	FACT_COMMAND,
	FACT_KEYRING,
	FACT_LABEL,
	FACT_ENVELOPE,
	FIRST_COLUMN
};

static column
column_in(const table *t, const rows *found, int place)
{
	const char *number = row_text(found, 0, FIRST_COLUMN + place);

	return number != NULL ? require_column_number(t, number) : (column){0};
}

/* conkey lists the columns as the expression does, but a tenant that is also the context once. */
column_record
read_record(const table *t, const column *c, const char *prefix)
{
	static const char sql[] =
		"SELECT decode(coalesce(facts ->> 'context', ''), 'escape'), facts ->> 'type', "
		"    facts ->> 'collation', facts ->> 'command', facts ->> 'keyring', facts ->> 'label', "
		"    facts ->> 'envelope', others[2]::text, others[3]::text, others[4]::text, "
		"    others[5]::text, CASE facts ->> 'tenant' WHEN 'context' THEN conkey[4] "
		"        WHEN 'own' THEN conkey[cardinality(conkey) - 1] END::text, "
		"    CASE WHEN facts ? 'tenant' THEN conkey[cardinality(conkey)] END::text "
		"FROM (SELECT conkey, replace(substring(pg_get_expr(conbin, conrelid), "
		"    ', ''([{]\"(?:[^'']|'''')*[}])''::jsonb[)] IS NULL[)]*$'), '''''', '''')::jsonb "
		"    FROM pg_constraint k WHERE conrelid = $1::oid AND conkey[1] = $2::int2 "
		"    AND starts_with(conname, $3::text) AND " IS_RECORD
		"    ORDER BY oid DESC LIMIT 1) found (conkey, facts), "
		"trim_array(conkey, CASE facts ->> 'tenant' WHEN 'own' THEN 2 WHEN 'context' THEN 1 "
		"ELSE 0 END) others";
	const rows *r = database_read(
		t->db,
		flagged(BINARY_RESULT,
				QUERY(sql, TEXT(t->oid), TEXT(format_text("%d", (int) c->number)), TEXT(prefix))));
	bool is_job = strcmp(prefix, JOB_PREFIX) == 0;

	if (r->count == 0)
		return (column_record){.fixed_context = ""};

	column_record found = {.exists = true,
						   .context = column_in(t, r, is_job ? 2 : 0),
						   .fixed_context = row_text(r, 0, FACT_CONTEXT),
						   .type = row_text(r, 0, FACT_TYPE),
						   .collation = row_text(r, 0, FACT_COLLATION),
						   .copy = is_job ? column_in(t, r, 0) : (column){0},
						   .witness = is_job ? column_in(t, r, 1) : (column){0},
						   .context_witness = column_in(t, r, 3),
						   .tenant = column_in(t, r, 4),
						   .tenant_witness = column_in(t, r, 5),
						   .command = row_text(r, 0, FACT_COMMAND),
						   .keyring = row_text(r, 0, FACT_KEYRING),
						   .label = row_text(r, 0, FACT_LABEL),
						   .envelope = row_flag(r, 0, FACT_ENVELOPE)};

	if (found.type == NULL ||
		(is_job && (found.witness.name == NULL || found.command == NULL || found.keyring == NULL)))
		die("%s: the record of column %s of %s cannot be read\nhint: drop its constraint, whose "
			"name starts with %s",
			t->db->name, c->quoted, t->name, prefix);
	return found;
}

/* The context is escaped, since the database's encoding may lack its characters. */
static const char *
facts_of(database *db, const column_record *r)
{
	static const char sql[] =
		"SELECT quote_literal(jsonb_strip_nulls(jsonb_build_object("
		"'context', nullif(encode($1::bytea, 'escape'), ''), "
		"'type', $2::text, 'collation', $3::text, 'command', $4::text, 'keyring', $5::text, "
		"'label', $6::text, 'envelope', $7::bool, 'tenant', $8::text)))";
	bool is_job = r->copy.name != NULL;
	const char *tenant = r->tenant.name == NULL                  ? NULL
						 : r->tenant.number == r->context.number ? "context"
																 : "own";

	return row_text(
		database_read(db, QUERY(sql, string_bytes(r->fixed_context), TEXT(r->type),
								TEXT(r->collation), TEXT(is_job ? r->command : NULL),
								TEXT(is_job ? r->keyring : NULL), TEXT(is_job ? r->label : NULL),
								TEXT(is_job && r->envelope ? "t" : NULL), TEXT(tenant))),
		0, 0);
}

const char *
record_definition(const table *t, const column *c, const column_record *r)
{
	const column *columns[] = {
		c, &r->copy, &r->witness, &r->context, &r->context_witness, &r->tenant, &r->tenant_witness};
	text list = {0};

	for (size_t i = 0; i < sizeof columns / sizeof(column *); i++)
		if (columns[i]->name != NULL)
			text_append_format(&list, "%s, ", columns[i]->quoted);
	return format_text("CHECK (true OR ROW(%s%s::jsonb) IS NULL) NOT VALID", list.data,
					   facts_of(t->db, r));
}
