/* The names that a job gives, and which job a table shows to have begun. */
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

column
own_name(const conversion *c, const char *prefix)
{
	ue_bytes source = string_bytes(c->source.name);
	const char *name = format_text(
		"%s%s", prefix, source.size <= MAX_NAME_KEPT ? c->source.name : digest_of(source));

	return (column){
		.name = name,
		.quoted = row_text(
			database_read(c->of->db, QUERY("SELECT quote_ident($1::text)", TEXT(name))), 0, 0)};
}

/* A column that has been renamed keeps its constraints' names. */
const char *
new_constraint_name(const conversion *c, const char *prefix)
{
	return row_text(
		database_read(c->of->db,
					  QUERY(WITH_TREE
							"SELECT quote_ident(name) FROM generate_series(1, 2000) n, "
							"concat($2::text, '_' || nullif(n, 1)) name WHERE NOT EXISTS ("
							"    SELECT FROM tree JOIN pg_constraint ON conrelid = rel "
							"    WHERE conname = name) ORDER BY n LIMIT 1",
							TEXT(c->of->table->oid), TEXT(own_name(c, prefix).name))),
		0, 0);
}

/* Version 1.1 kept nothing else of a job, so the wording stays. */
const char *
describe_job(const conversion *c, const column_record *job)
{
	const char *context =
		job->context.name != NULL ? format_text("context column %s", job->context.quoted)
		: job->fixed_context[0] != 0
			? format_text("a context with digest %s", digest_of(string_bytes(job->fixed_context)))
			: "no context";

	return format_text(
		DESCRIPTION_START "%s: keyring %s%s, %s, %s%s.", job->command, job->keyring,
		job->tenant.name != NULL ? format_text(" in column %s", job->tenant.quoted) : "", context,
		c->source.is_ciphertext ? format_text("type %s", job->type)
		: job->envelope         ? "envelopes"
								: "full mode",
		job->label != NULL ? format_text(", label %s", job->label) : "");
}

/* ADD COLUMN would merge with a child's column of that name. */
static void
refuse_taken_names(const conversion *c, const column *const *names)
{
	const table *t = c->of->table;
	const rows *taken = database_read(
		t->db,
		QUERY(WITH_TREE "SELECT rel, quote_ident(attname) FROM tree JOIN pg_attribute "
						"ON attrelid = rel AND attname IN ($2::text, $3::text, $4::text, $5::text)",
			  TEXT(t->oid), TEXT(names[0]->name), TEXT(names[1]->name), TEXT(names[2]->name),
			  TEXT(names[3]->name)));

	if (taken->count > 0)
		die("%s: %s has a column %s that is not this job's, and the job needs that name\n"
			"hint: rename or drop that column",
			t->db->name, row_text(taken, 0, 0), row_text(taken, 0, 1));
}

static bool
is_recorded_copy(const table *t, const column *copy)
{
	return database_read(t->db, QUERY("SELECT FROM pg_constraint k WHERE conrelid = $1::oid "
									  "AND conkey[2] = $2::int2 AND " IS_RECORD,
									  TEXT(t->oid), TEXT(format_text("%d", (int) copy->number))))
			   ->count > 0;
}

begun_job
find_job(const conversion *c)
{
	const table *t = c->of->table;
	column_record record = read_record(t, &c->source, JOB_PREFIX);

	if (record.exists)
		return (begun_job){describe_job(c, &record), record};

	column copy = own_name(c, "ue_new_");
	column witness = own_name(c, WITNESS_PREFIX);
	column context_witness = own_name(c, CONTEXT_WITNESS_PREFIX);
	column tenant_witness = own_name(c, TENANT_WITNESS_PREFIX);

	record.copy = find_column(t, copy.name);
	if (record.copy.comment == NULL ||
		strncmp(record.copy.comment, DESCRIPTION_START, strlen(DESCRIPTION_START)) != 0 ||
		is_recorded_copy(t, &record.copy))
	{
		refuse_taken_names(
			c, (const column *[]){&copy, &witness, &context_witness, &c->job.tenant_witness});
		return (begun_job){0};
	}
	record.witness = find_column(t, witness.name);
	record.context_witness = find_column(t, context_witness.name);
	if (strstr(record.copy.comment, ": keyring " OF_EACH_TENANT) != NULL)
		record.tenant_witness = find_column(t, tenant_witness.name);
	return (begun_job){record.copy.comment, record};
}

begun_job
find_own_job(const conversion *c)
{
	begun_job found = find_job(c);

	if (found.description != NULL && strcmp(found.description, describe_job(c, &c->job)) != 0)
		die("%s: a job with other options has begun on column %s: %s\n"
			"hint: give those options; or, to start over, first run: %s",
			c->of->db->name, c->source.quoted, found.description + strlen(DESCRIPTION_START),
			same_command(c->of, "--abandon"));
	return found;
}

static bool
is_witness_for(const column *witness, const column *original)
{
	return original->name == NULL
			   ? witness->name == NULL
			   : witness->name != NULL && strcmp(witness->base_type, original->base_type) == 0;
}

bool
job_fits(const conversion *c, const column_record *job)
{
	return is_witness_for(&job->witness, &c->source) &&
		   is_witness_for(&job->context_witness, &c->job.context) &&
		   is_witness_for(&job->tenant_witness, &c->job.tenant) &&
		   (c->of->way == TO_CIPHERTEXT ? job->copy.is_ciphertext
										: strcmp(job->copy.type, c->job.type) == 0);
}

void
take_added_columns(conversion *c, const column_record *begun)
{
	c->job.exists = begun->exists;
	c->job.copy = begun->copy;
	c->job.witness = begun->witness;
	c->job.context_witness = begun->context_witness;
	c->job.tenant_witness = begun->tenant_witness;
}

/* Such a job would keep its plaintexts, unnoticed.  Its record went with the column. */
void
refuse_orphaned_job(const migration *m)
{
	const table *t = m->table;
	const rows *orphan = database_read(
		t->db,
		QUERY(
			"SELECT name FROM pg_attribute copy, substr(attname, length('ue_new_') + 1) name "
			"WHERE attrelid = $1::oid AND starts_with(col_description(attrelid, attnum), $2::text) "
			"AND NOT EXISTS (SELECT FROM pg_constraint k WHERE conrelid = attrelid "
			"    AND conkey[2] = attnum AND " IS_RECORD ") "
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
