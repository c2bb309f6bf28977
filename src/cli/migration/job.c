/* Which job the options ask for, and which one the table's columns show to have begun. */
#include <openssl/sha.h>
#include <string.h>

#include "migration.h"

/* PostgreSQL cuts a name at 63 bytes, in an encoding that may be longer than UTF-8. */
#define MAX_NAME_KEPT 40

static const char *
digest_of(ue_bytes bytes)
{
	uint8_t digest[SHA256_DIGEST_LENGTH];
	text hex = {0};

	(void) SHA256(bytes.data, bytes.size, digest);
	for (size_t i = 0; i < 8; i++)
		text_append_format(&hex, "%02x", digest[i]);
	return hex.data;
}

static own_name
name_with(const migration *m, const char *prefix)
{
	ue_bytes source = {m->source.name, strlen(m->source.name)};
	const char *name = format_text(
		"%s%s", prefix, source.size <= MAX_NAME_KEPT ? m->source.name : digest_of(source));

	return (own_name){
		name,
		row_text(database_read(m->fill.table.db, QUERY("SELECT quote_ident($1::text)", TEXT(name))),
				 0, 0)};
}

/* The server parses it first, so that nothing but a type's name goes into a statement. */
void
choose_plain_type(migration *m)
{
	database *db = m->fill.table.db;
	const char *given =
		has_option(m->given, OPT_TYPE) ? m->given->value[OPT_TYPE] : "pg_catalog.text";
	const char *oid = row_text(
		database_run(db, QUERY("SELECT $1::pg_catalog.regtype::pg_catalog.oid", TEXT(given))), 0,
		0);
	const rows *kind = database_read(
		db,
		QUERY("SELECT typtype IN ('d', 'p') OR oid = $2::regtype FROM pg_type WHERE oid = $1::oid",
			  TEXT(oid), TEXT(format_text("%s.ue_ciphertext", db->schema))));

	/* Adding a column of a domain with constraints would rewrite the table under its lock. */
	if (row_flag(kind, 0, 0))
		die_of_usage("--type needs a plain type\nhint: for a domain, give its base type, and ALTER "
					 "the column afterwards");

	const rows *sample = database_run(db, COMMAND(format_text("SELECT NULL::%s\n", given)));
	const rows *type = database_read(
		db, QUERY("SELECT format_type(oid, $2::int), oid = 'bytea'::regtype, "
				  "format('%s.%I', typnamespace::regnamespace, typname), format_type(oid, -1) "
				  "FROM pg_type WHERE oid = $1::oid",
				  TEXT(oid), TEXT(format_text("%d", PQfmod(sample->result, 0)))));

	if (!m->source.is_ciphertext && m->source.base_type != NULL &&
		strcmp(row_text(type, 0, 3), m->source.base_type) != 0 && has_option(m->given, OPT_TYPE))
		die("%s: column %s is plain already, but of type %s\nhint: ALTER TABLE changes that",
			db->name, m->source.quoted, m->source.base_type);
	m->copy_type = row_text(type, 0, 0);
	m->copy_type_qualified = row_text(type, 0, 2);
	m->plain_is_bytea = row_flag(type, 0, 1);
}

void
choose_context(migration *m)
{
	if (!has_option(m->given, OPT_CONTEXT_COLUMN))
		return;
	m->context = require_column(&m->fill.table, m->given->value[OPT_CONTEXT_COLUMN]);
	if (m->context.number == m->source.number)
		die_of_usage("the context must stay readable, and never change\nhint: give the row's id as "
					 "--context-column");
	if (m->context.is_ciphertext || m->context.is_ciphertext_array)
		die("column %s is encrypted, and a context must be readable\nhint: choose another; if "
			"values are bound to this one, run \"ue decrypt-column\" on it first",
			m->context.quoted);
}

const char *
describe_job(const migration *m, const char *keyring)
{
	const char *context = m->context.name != NULL
							  ? format_text("context column %s", m->context.quoted)
						  : m->fixed_context.size > 0
							  ? format_text("a context with digest %s", digest_of(m->fixed_context))
							  : "no context";

	return format_text(DESCRIPTION_START "%s: keyring %s, %s, %s%s.", m->given->command->name,
					   keyring, context,
					   m->way == TO_PLAINTEXT        ? format_text("type %s", m->copy_type)
					   : m->mode == UE_MODE_ENVELOPE ? "envelopes"
													 : "full mode",
					   m->label != NULL ? format_text(", label %s", m->label) : "");
}

const char *
find_job(const migration *m)
{
	const table *t = &m->fill.table;
	const own_name *names[] = {&m->copy, &m->witness, &m->context_witness};
	column copy = find_column(t, m->copy.name);

	if (copy.comment != NULL &&
		strncmp(copy.comment, DESCRIPTION_START, strlen(DESCRIPTION_START)) == 0)
		return copy.comment;
	for (size_t i = 0; i < sizeof names / sizeof(own_name *); i++)
		if (find_column(t, names[i]->name).name != NULL)
			die("%s: %s has a column %s that is not this job's, which needs the name\nhint: rename "
				"or drop it",
				t->db->name, t->name, names[i]->quoted);
	return NULL;
}

/* A job whose column has been renamed or dropped would keep its plaintexts, unnoticed. */
void
refuse_orphaned_job(const migration *m)
{
	const table *t = &m->fill.table;
	const rows *orphan = database_read(
		t->db,
		QUERY(
			"SELECT name FROM pg_attribute copy, substr(attname, length('ue_new_') + 1) name "
			"WHERE attrelid = $1::oid AND starts_with(col_description(attrelid, attnum), $2::text) "
			"AND NOT EXISTS (SELECT FROM pg_attribute WHERE attrelid = copy.attrelid AND name IN "
			"    (attname, left(encode(sha256(convert_to(attname, 'UTF8')), 'hex'), 16)))",
			TEXT(t->oid), TEXT(DESCRIPTION_START)));

	if (orphan->count > 0)
		die("%s: %s has a copy of a column that has since been renamed or dropped\nhint: rename it "
			"back, or drop the copy with: %s --column %s --abandon",
			t->db->name, t->name,
			command_line(m->given, m->given->command->name, TAKES(OPT_TABLE) | TAKES(OPT_DATABASE)),
			shell_word(row_text(orphan, 0, 0)));
}

/* A job can be abandoned even if its column is gone. */
static column
find_source(const migration *m)
{
	const table *t = &m->fill.table;
	const char *name = m->given->value[OPT_COLUMN];

	if (has_option(m->given, OPT_ABANDON) && find_column(t, name).name == NULL &&
		find_column(t, format_text("ue_new_%s", name)).name != NULL)
		return (column){.name = name, .quoted = name};
	return require_column(t, name);
}

void
name_columns(migration *m)
{
	m->source = find_source(m);
	m->copy = name_with(m, "ue_new_");
	m->witness = name_with(m, WITNESS_PREFIX);
	m->context_witness = name_with(m, CONTEXT_WITNESS_PREFIX);
	m->not_null = name_with(m, "ue_not_null_");
	m->label_pin = name_with(m, "ue_label_");
	m->copy_type = m->copy_type_qualified =
		format_text("%s.ue_ciphertext", m->fill.table.db->schema);
	m->plain_is_bytea = m->source.is_bytea;
}
