/* The steps of ue encrypt-column and decrypt-column. */
#include <openssl/sha.h>
#include <stdlib.h>
#include <string.h>

#include "db/obstacles.h"
#include "db/publication.h"
#include "io/output.h"
#include "migration.h"

/* PostgreSQL cuts a name at 63 bytes, in an encoding that may be longer than UTF-8. */
#define MAX_NAME_KEPT 40
#define DESCRIPTION_START "A copy in the making, by ue "
/* Later passes pick up the rows that were locked or moved during the one before. */
#define MAX_PASSES 3

static const char *
digest_of(ue_bytes bytes)
{
	uint8_t digest[SHA256_DIGEST_LENGTH];
	text hex = {0};

	(void) SHA256(bytes.data, bytes.size, digest);
	for (size_t i = 0; i < 8; i++)
		text_append_string(&hex, format_text("%02x", digest[i]));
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

static const char *
same_command(const migration *m, const char *option)
{
	uint64_t steps = TAKES(OPT_DRY_RUN) | TAKES(OPT_FINISH) | TAKES(OPT_ABANDON);

	return format_text("%s %s", command_line(m->given, m->given->command->name, ~steps), option);
}

/* The server parses it first, so that nothing but a type's name goes into a statement. */
static void
choose_plain_type(migration *m)
{
	database *db = m->fill.table.db;
	const char *given =
		has_option(m->given, OPT_TYPE) ? m->given->value[OPT_TYPE] : "pg_catalog.text";
	const char *oid = row_text(
		database_run(db, QUERY("SELECT $1::pg_catalog.regtype::pg_catalog.oid", TEXT(given))), 0,
		0);
	const rows *kind = database_read(
		db, QUERY("SELECT typtype IN ('d', 'p') OR oid = pg_typeof(NULL::@.ue_ciphertext) "
				  "FROM pg_type WHERE oid = $1::oid",
				  TEXT(oid)));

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
			db->label, m->source.quoted, m->source.base_type);
	m->copy_type = row_text(type, 0, 0);
	m->copy_type_qualified = row_text(type, 0, 2);
	m->plain_is_bytea = row_flag(type, 0, 1);
}

static void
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
			"values "
			"are bound to this one, run \"ue decrypt-column\" on it first",
			m->context.quoted);
}

static const char *
describe(const migration *m, const char *keyring)
{
	const char *context = m->context.name != NULL
							  ? format_text("context column %s", m->context.quoted)
						  : m->fixed_context.size > 0
							  ? format_text("a context with digest %s", digest_of(m->fixed_context))
							  : "no context";

	return format_text(DESCRIPTION_START "%s: keyring %s, %s, %s.", m->given->command->name,
					   keyring, context,
					   m->way == TO_PLAINTEXT        ? format_text("type %s", m->copy_type)
					   : m->mode == UE_MODE_ENVELOPE ? "envelopes"
													 : "full mode");
}

/* Returns the description of the job that has begun on the column, or NULL. */
static const char *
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
				t->db->label, t->name, names[i]->quoted);
	return NULL;
}

/* A job whose column has been renamed or dropped would keep its plaintexts, unnoticed. */
static void
refuse_orphaned_job(const migration *m)
{
	const table *t = &m->fill.table;
	const rows *orphan = database_read(
		t->db,
		QUERY(
			"SELECT name FROM pg_attribute copy, substr(attname, length('ue_new_') + 1) name "
			"WHERE attrelid = $1::oid AND starts_with(col_description(attrelid, attnum), $2::text) "
			"AND NOT EXISTS (SELECT FROM pg_attribute WHERE attrelid = copy.attrelid AND name IN "
			"(attname, left(encode(sha256(convert_to(attname, 'UTF8')), 'hex'), 16)))",
			TEXT(t->oid), TEXT(DESCRIPTION_START)));

	if (orphan->count > 0)
		die("%s: %s has a copy of a column that has since been renamed or dropped\nhint: rename it "
			"back, or drop the copy with: %s --column %s --abandon",
			t->db->label, t->name,
			command_line(m->given, m->given->command->name, TAKES(OPT_TABLE) | TAKES(OPT_DATABASE)),
			shell_word(row_text(orphan, 0, 0)));
}

static bool
is_converted(const migration *m)
{
	return (m->source.is_ciphertext || m->source.is_ciphertext_array) == (m->way == TO_CIPHERTEXT);
}

static int
abandon(migration *m, const char *job)
{
	const table *t = &m->fill.table;

	if (job == NULL && is_converted(m))
		die("%s: column %s of %s is %s, and no job is left to abandon", t->db->label,
			m->source.quoted, t->name, m->way == TO_CIPHERTEXT ? "encrypted" : "plain");
	m->description = job;
	if (job != NULL && has_option(m->given, OPT_DRY_RUN))
		report("Would drop the copy of column %s of %s.\nNothing was changed.\n", m->source.quoted,
			   t->name);
	else if (job != NULL)
		drop_copy(m);
	if (job == NULL || !has_option(m->given, OPT_DRY_RUN))
		note(
			"%s: column %s of %s has no copy.%s", t->db->label, m->source.quoted, t->name,
			job != NULL && m->way == TO_PLAINTEXT
				? " The plaintexts written so far stay in the table's files until VACUUM FULL, and "
				  "in WAL and backups."
				: "");
	return EXIT_SUCCESS;
}

static void
say_where_plaintext_lies(const table *t)
{
	const rows *tables =
		database_read(t->db, QUERY(WITH_TREE "SELECT string_agg(rel::text, ', ') FROM tree "
											 "WHERE NOT relispartition OR oid = $1::oid",
								   TEXT(t->oid)));

	note("Its plaintext still lies in:\n"
		 "  dead rows, and the dropped column's bytes in live ones. This locks the table "
		 "meanwhile:\n"
		 "      VACUUM (FULL, ANALYZE) %s;\n"
		 "  dead rows of the statistics. A superuser runs:\n"
		 "      VACUUM FULL pg_statistic;\n"
		 "  WAL, backups, dumps and logs. Take a new base backup after the above, and then delete\n"
		 "      the older backups and WAL archives.",
		 row_text(tables, 0, 0));
}

static int
conclude(migration *m, const char *when)
{
	const table *t = &m->fill.table;

	if (!has_option(m->given, OPT_DRY_RUN))
		restore_not_null(m);
	note("%s: column %s of %s is %s %s.", t->db->label, m->source.quoted, t->name,
		 m->way == TO_CIPHERTEXT ? "encrypted" : "plain", when);
	if (m->way == TO_CIPHERTEXT)
		say_where_plaintext_lies(t);
	return EXIT_SUCCESS;
}

static void
show_plan(const migration *m, bool has_begun, int64_t pending)
{
	report("%s, column %s of %s:\n", m->fill.table.db->label, m->source.quoted, m->fill.table.name);
	if (!has_begun)
		report("  would add columns %s and %s%s\n", m->copy.quoted, m->witness.quoted,
			   m->context.name != NULL ? format_text(", and %s", m->context_witness.quoted) : "");
	report("  would %s %s into %s\n", m->way == TO_CIPHERTEXT ? "encrypt" : "decrypt",
		   counted(pending, "value"), m->copy.quoted);
	if (has_option(m->given, OPT_FINISH))
		report("  would check every row, and swap the columns\n");
	report("Nothing was changed.\n");
}

static void
fill_copy(migration *m, int64_t pending)
{
	int64_t before = INT64_MAX;

	m->fill.progress = meter_start("values", pending, METER_ALWAYS);
	for (int pass = 0; pass < MAX_PASSES && pending > 0 && pending < before; pass++)
	{
		before = pass == 0 ? INT64_MAX : pending;
		pending = rewrite_pass(&m->fill, INT64_MAX);
	}
	meter_end(&m->fill.progress);
	m->fill.progress = meter_start("values", 0, METER_SILENT);
	note("%s %s into column %s.", m->way == TO_CIPHERTEXT ? "Encrypted" : "Decrypted",
		 counted(m->fill.written, "value"), m->copy.quoted);
}

static int
finish(migration *m)
{
	index_pending_rows(m);
	m->checked_copy = find_column(&m->fill.table, m->copy.name).number;
	note("Checked %s against their originals.", counted(check_copies(m), "value"));
	swap_columns(m);
	return conclude(m, "now");
}

static int
convert_column(migration *m, const keyfile *file, const char *job)
{
	const table *t = &m->fill.table;
	publication published = require_publication(t->db, m->given, file);

	refuse_orphaned_job(m);
	if (m->source.is_ciphertext_array)
		die("%s: column %s is an array of ciphertexts, which this command does not take",
			t->db->label, m->source.quoted);
	choose_context(m);
	if (m->way == TO_PLAINTEXT)
		choose_plain_type(m);

	const char *problem =
		m->source.is_ciphertext ? why_first_value_fails(m, file, published.keyring) : NULL;

	if (problem != NULL && m->way == TO_PLAINTEXT)
		die("%s: column %s of %s: %s", t->db->label, m->source.quoted, t->name, problem);
	if (problem != NULL)
		warn_user("it was not encrypted with these options: %s", problem);
	if (job == NULL && is_converted(m))
		return conclude(m, "already");
	m->description = describe(m, published.keyring);
	if (job != NULL && strcmp(job, m->description) != 0)
		die("%s: a job with other options has begun on this column: %s\nhint: give those, or start "
			"over after: %s",
			t->db->label, job + strlen(DESCRIPTION_START), same_command(m, "--abandon"));
	refuse_obstacles_to_swapping(t, &m->source, m->witness.name);
	prepare_conversion(m, file, published.key_id);

	int64_t pending = survey_values(m, job != NULL);

	warn_of_triggers(t);
	if (m->way == TO_PLAINTEXT && !database_hide_parameters(t->db))
		warn_user(
			"%s: the server's log may record the plaintexts\nhint: have a superuser run ALTER "
			"ROLE ... SET log_parameter_max_length = 0",
			t->db->label);
	if (has_option(m->given, OPT_DRY_RUN))
	{
		show_plan(m, job != NULL, pending);
		return EXIT_SUCCESS;
	}
	if (job == NULL)
		add_copy(m);
	fill_copy(m, pending);
	if (has_option(m->given, OPT_FINISH))
		return finish(m);
	note("The application still uses the old column, and the copy lags by %s. To catch up and "
		 "swap, run: %s",
		 counted(count_rows(t, m->fill.pending), "row"), same_command(m, "--finish"));
	return EXIT_SUCCESS;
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

int
migrate_column(const options *given, direction way)
{
	option_excludes(given, OPT_FINISH, OPT_ABANDON);

	migration m = {.given = given,
				   .way = way,
				   .fixed_context = option_context(given),
				   .mode = has_option(given, OPT_ENVELOPE) ? UE_MODE_ENVELOPE : UE_MODE_FULL};
	keyfile file = has_option(given, OPT_ABANDON) ? (keyfile){0} : keyfile_load(given);

	m.fill = rewrite_from(given);
	m.source = find_source(&m);
	m.copy = name_with(&m, "ue_new_");
	m.witness = name_with(&m, "ue_old_");
	m.context_witness = name_with(&m, "ue_context_");
	m.not_null = name_with(&m, "ue_not_null_");
	m.copy_type = m.copy_type_qualified = format_text("%s.ue_ciphertext", m.fill.table.db->schema);
	m.plain_is_bytea = m.source.is_bytea;
	return has_option(given, OPT_ABANDON) ? abandon(&m, find_job(&m))
										  : convert_column(&m, &file, find_job(&m));
}
