/* Which columns the options name, and which job they ask for on each. */
#include <string.h>

#include "keys/tagging.h"
#include "migration.h"

const char *
same_command(const migration *m, const char *step)
{
	uint64_t steps = TAKES(OPT_DRY_RUN) | TAKES(OPT_FINISH) | TAKES(OPT_ABANDON);

	return format_text("%s %s", command_line(m->given, m->given->command->name, ~steps), step);
}

/* A job can be abandoned even if its column is gone. */
static column
find_source(const migration *m, const char *name)
{
	if (has_option(m->given, OPT_ABANDON) && find_column(m->table, name).name == NULL &&
		find_column(m->table, format_text("ue_new_%s", name)).name != NULL)
		return (column){.name = name, .quoted = name};
	return require_column(m->table, name);
}

/* Returns the VALUE of COLUMN=VALUE.  A name may have "=" in it too, so the longest one counts. */
static const char *
split_pair(const migration *m, const char *option, const char *pair, size_t *chosen)
{
	const option_list *names = &m->given->every[OPT_COLUMN];
	const char *value = NULL;

	for (size_t i = 0; i < names->count; i++)
	{
		size_t length = strlen(names->at[i]);

		if (strncmp(pair, names->at[i], length) == 0 && pair[length] == '=' &&
			(value == NULL || pair + length >= value))
		{
			value = pair + length + 1;
			*chosen = i;
		}
	}
	if (value == NULL)
		die_of_usage("with several columns, %s must start with a column and \"=\"\nhint: spell the "
					 "column as for --column",
					 option);
	return value;
}

static const char *
value_for_column(const migration *m, option_id option, const char *name, size_t index)
{
	const option_list *pairs = &m->given->every[option];
	const char *found = NULL;

	if (m->given->every[OPT_COLUMN].count == 1)
		return option_for_lone_column(m->given, option);
	for (size_t i = 0, chosen = 0; i < pairs->count; i++)
	{
		const char *value = split_pair(m, name, pairs->at[i], &chosen);

		if (chosen == index && found != NULL)
			die_of_usage("%s names a column twice", name);
		found = chosen == index ? value : found;
	}
	return found;
}

void
choose_columns(migration *m, rewrite fill)
{
	const option_list *names = &m->given->every[OPT_COLUMN];

	if (names->count == 1 && has_option(m->given, OPT_LABEL))
		check_lone_label(m->given);
	for (size_t i = 0; i < names->count; i++)
	{
		column source = find_source(m, names->at[i]);

		for (size_t earlier = 0; earlier < i; earlier++)
			if (strcmp(m->columns[earlier].source.name, source.name) == 0)
				die_of_usage("--column names %s twice", source.quoted);
		*ARRAY_ADD(m->columns, m->n_columns) =
			(conversion){.of = m,
						 .source = source,
						 .job = {.label = value_for_column(m, OPT_LABEL, "--search", i)},
						 .given_type = value_for_column(m, OPT_TYPE, "--type", i),
						 .fill = fill};
	}
}

/* The server parses it first, so that nothing but a type's name goes into a statement. */
static void
choose_plain_type(conversion *c)
{
	database *db = c->of->db;
	const char *given = c->given_type != NULL ? c->given_type : "pg_catalog.text";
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
				  "format('%s.%I', typnamespace::regnamespace, typname), format_type(oid, -1), "
				  "CASE WHEN typcollation <> 0 THEN to_regcollation($3::text) END "
				  "FROM pg_type WHERE oid = $1::oid",
				  TEXT(oid), TEXT(format_text("%d", PQfmod(sample->result, 0))),
				  TEXT(c->earlier.collation)));

	if (!c->source.is_ciphertext && c->given_type != NULL &&
		strcmp(row_text(type, 0, 3), c->source.base_type) != 0)
		die("%s: column %s is plain already, but of type %s\n"
			"hint: change the type with ALTER TABLE",
			db->name, c->source.quoted, c->source.base_type);
	c->job.type = row_text(type, 0, 0);
	c->job.collation = row_text(type, 0, 4);
	c->copy_type = row_text(type, 0, 2);
	c->plain_is_bytea = row_flag(type, 0, 1);
}

static void
check_context(const conversion *c)
{
	const column *context = &c->job.context;

	for (size_t i = 0; context->name != NULL && i < c->of->n_columns; i++)
		if (context->number == c->of->columns[i].source.number && c->of->way == TO_CIPHERTEXT)
			die_of_usage("the context must stay readable, and never change\nhint: give the row's "
						 "id as --context-column");
	if (context->is_ciphertext || context->is_ciphertext_array)
		die("column %s is encrypted, and a context must be readable\n"
			"hint: choose another context; if values are already bound to that column, first "
			"run \"ue decrypt-column\" on it",
			context->quoted);
}

bool
takes_recorded_options(const migration *m)
{
	static const option_id of_a_job[] = {OPT_CONTEXT, OPT_CONTEXT_COLUMN, OPT_ENVELOPE, OPT_LABEL,
										 OPT_TYPE};

	for (size_t i = 0; i < sizeof of_a_job / sizeof of_a_job[0]; i++)
		if (has_option(m->given, of_a_job[i]))
			return false;
	return m->n_columns > 1;
}

static void
choose_context(conversion *c, const column_record *recorded)
{
	const options *given = c->of->given;

	c->job.fixed_context = option_context(given).data;
	if (has_option(given, OPT_CONTEXT_COLUMN))
		c->job.context = require_column(c->of->table, given->value[OPT_CONTEXT_COLUMN]);
	else if (!has_option(given, OPT_CONTEXT) && recorded->exists)
	{
		c->job.context = recorded->context;
		c->job.fixed_context = recorded->fixed_context;
	}
	check_context(c);
}

static bool
is_same(const char *one, const char *other)
{
	return one == NULL || other == NULL ? one == other : strcmp(one, other) == 0;
}

void
check_against_model(const conversion *c)
{
	const migration *m = c->of;
	column_record model = read_record(m->table, &c->source, MODEL_PREFIX);
	const column_record *job = &c->job;

	if (!model.exists ||
		(model.context.number == job->context.number &&
		 is_same(model.fixed_context, job->fixed_context) && is_same(model.label, job->label)))
		return;
	die("%s: a migration says that the application will use column %s of %s with %s and %s, and "
		"this job has other options\n"
		"hint: leave --search and the context out; if the job has begun, first run: %s",
		m->db->name, c->source.quoted, m->table->name,
		model.label != NULL ? format_text("label %s", model.label) : "no label",
		model.context.name != NULL    ? format_text("context column %s", model.context.quoted)
		: model.fixed_context[0] != 0 ? format_text("context %s", shell_word(model.fixed_context))
									  : "no context",
		same_command(m, "--abandon"));
}

/* Otherwise a column that was left out of the first step would get no context, and no label. */
static void
refuse_if_others_have_begun(const conversion *c)
{
	const migration *m = c->of;

	for (size_t i = 0; i < m->n_columns; i++)
	{
		column_record other = read_record(m->table, &m->columns[i].source, JOB_PREFIX);

		if (other.context.name != NULL || other.fixed_context[0] != 0 || other.label != NULL)
			die("%s: column %s of %s has no copy yet, so its options are not known\nhint: first "
				"copy it with a command of its own",
				m->db->name, c->source.quoted, m->table->name);
	}
}

/* What stands in for the options that are not given. */
static column_record
recorded_options(conversion *c, const column_record *begun)
{
	const migration *m = c->of;

	if (c->source.is_ciphertext)
		c->earlier = read_record(m->table, &c->source, RECORD_PREFIX);
	if (begun->exists)
		return *begun;
	if (c->source.is_ciphertext)
		return m->way == TO_PLAINTEXT || takes_recorded_options(m) ? c->earlier
																   : (column_record){0};

	column_record model = read_record(m->table, &c->source, MODEL_PREFIX);

	if (m->way == TO_CIPHERTEXT && !model.exists && takes_recorded_options(m))
		refuse_if_others_have_begun(c);
	return model;
}

void
choose_job(conversion *c)
{
	const migration *m = c->of;
	column_record begun = takes_recorded_options(m) ? read_record(m->table, &c->source, JOB_PREFIX)
													: (column_record){0};
	column_record recorded = recorded_options(c, &begun);

	choose_context(c, &recorded);
	c->job.command = m->given->command->name;
	c->job.keyring =
		m->keys.tenants->folder != NULL
			? OF_EACH_TENANT
			: format_text(
				  "%s", ue_key_to_text(ue_secret_key_name(any_tenant(&m->keys)->current)).keyring);
	c->job.tenant = m->keys.tenant_column;
	if (c->job.tenant.number == c->source.number)
		die_of_usage("the tenant column must stay readable");
	if (m->way == TO_CIPHERTEXT)
	{
		c->job.label = c->job.label != NULL ? c->job.label : recorded.label;
		c->job.envelope = recorded.envelope || has_option(m->given, OPT_ENVELOPE);
		check_against_model(c);
	}
	c->job.copy = own_name(c, "ue_new_");
	c->job.witness = own_name(c, WITNESS_PREFIX);
	if (c->job.context.name != NULL)
		c->job.context_witness = own_name(c, CONTEXT_WITNESS_PREFIX);
	if (c->job.tenant.name != NULL)
		c->job.tenant_witness = own_name(c, TENANT_WITNESS_PREFIX);
	c->job.type = c->source.type;
	c->job.collation = c->source.collation;
	c->copy_type = format_text("%s.ue_ciphertext", m->db->schema);
	c->plain_is_bytea = c->source.is_bytea;
	if (m->way == TO_CIPHERTEXT)
		return;
	c->given_type = begun.exists ? begun.copy.type : c->given_type;
	choose_plain_type(c);
}
