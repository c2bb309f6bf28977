/* The steps of ue encrypt-column and decrypt-column. */
#include <stdlib.h>
#include <string.h>

#include "db/connection.h"
#include "db/tagged_column.h"
#include "io/output.h"
#include "keys/macs.h"
#include "keys/tagging.h"
#include "migration.h"

/* Later passes pick up the rows that were locked or moved during the one before. */
#define MAX_PASSES 3

static bool
is_converted(const conversion *c)
{
	return (c->source.is_ciphertext || c->source.is_ciphertext_array) ==
		   (c->of->way == TO_CIPHERTEXT);
}

static const char *
state_name(const migration *m)
{
	return m->way == TO_CIPHERTEXT ? "encrypted" : "plain";
}

static void
mark_due(migration *m, size_t index)
{
	conversion due = m->columns[index];

	m->columns[index] = m->columns[m->n_due];
	m->columns[m->n_due++] = due;
}

static int
abandon(migration *m)
{
	bool is_dry = has_option(m->given, OPT_DRY_RUN);

	for (size_t i = 0; i < m->n_columns; i++)
	{
		conversion *c = &m->columns[i];
		begun_job found = find_job(c);

		if (found.description == NULL && is_converted(c))
			die("%s: column %s of %s is %s, and no job is left to abandon", m->db->name,
				c->source.quoted, m->table->name, state_name(m));
		c->job = found.record;
		rely_on_column(&m->premises, &c->job.copy);
		if (found.description == NULL)
			note("%s: column %s of %s has no copy.", m->db->name, c->source.quoted, m->table->name);
		else
			mark_due(m, i);
	}
	if (!is_dry && m->n_due > 0)
		drop_copies(m);
	FOR_EACH_DUE (c, m)
	{
		if (is_dry)
			report("Would drop the copy of column %s of %s.\n", c->source.quoted, m->table->name);
		else
			note("%s: dropped the copy of column %s of %s.%s", m->db->name, c->source.quoted,
				 m->table->name,
				 m->way == TO_PLAINTEXT
					 ? " The plaintexts written so far stay in the table's files "
					   "until VACUUM FULL, and in WAL and backups."
					 : "");
	}
	if (is_dry && m->n_due > 0)
		report("Nothing was changed.\n");
	return EXIT_SUCCESS;
}

static void
say_where_plaintext_lies(const table *t)
{
	const rows *tables =
		database_read(t->db, QUERY(WITH_TREE "SELECT string_agg(rel::text, ', ') FROM tree "
											 "WHERE NOT relispartition OR oid = $1::oid",
								   TEXT(t->oid)));

	note("The old plaintext may still be on disk. To remove it, wait until all older "
		 "transactions and dumps have ended. Then:\n"
		 "  1. Rewrite the table, which locks it meanwhile: VACUUM (FULL, ANALYZE) %s;\n"
		 "  2. Rewrite the statistics, as a superuser: VACUUM FULL pg_statistic;\n"
		 "  3. Take a new base backup. Delete older backups, dumps, logs and WAL archives.",
		 row_text(tables, 0, 0));
}

static void
suggest_index(const conversion *c)
{
	const table *t = c->of->table;

	if (database_read(t->db, QUERY("SELECT FROM pg_attribute JOIN pg_depend "
								   "ON (refobjid, refobjsubid) = (attrelid, attnum) "
								   "JOIN pg_index ON (classid, objid) = (refclassid, indexrelid) "
								   "WHERE attrelid = $1::oid AND attname = $2::text",
								   TEXT(t->oid), TEXT(c->source.name)))
			->count == 0)
		note("Lookups need an index, and there is none yet. The index can be UNIQUE:\n"
			 "      CREATE INDEX ON %s (%s.ue_tag(%s));",
			 t->name, t->db->schema, c->source.quoted);
}

static int
conclude(migration *m)
{
	settle(m);
	for (size_t i = 0; i < m->n_columns; i++)
		note("%s: column %s of %s is %s %s.", m->db->name, m->columns[i].source.quoted,
			 m->table->name, state_name(m), i < m->n_due ? "now" : "already");
	if (m->way == TO_CIPHERTEXT)
		say_where_plaintext_lies(m->table);
	for (size_t i = 0; i < m->n_columns; i++)
		if (m->columns[i].job.label != NULL)
			suggest_index(&m->columns[i]);
	return EXIT_SUCCESS;
}

static void
show_plan(const migration *m, const carrying *plan)
{
	bool adds_columns = false;

	FOR_EACH_DUE (c, m)
	{
		const column_record *job = &c->job;

		report("%s, column %s of %s:\n", m->db->name, c->source.quoted, m->table->name);
		if (!c->has_begun)
			report("  would add columns %s and %s%s%s\n", job->copy.quoted, job->witness.quoted,
				   job->context.name != NULL ? format_text(", and %s", job->context_witness.quoted)
											 : "",
				   job->tenant.name != NULL ? format_text(", and %s", job->tenant_witness.quoted)
											: "");
		report("  would %s %s into %s\n", m->way == TO_CIPHERTEXT ? "encrypt" : "decrypt",
			   counted(c->n_pending, "value"), job->copy.quoted);
		if (has_option(m->given, OPT_FINISH))
			report("  would check every row, and swap the columns\n");
		adds_columns |= !c->has_begun;
	}
	if (plan->names.size > 0)
		report("The swap would carry over:%s\n", plan->names.data);
	if (adds_columns)
		report("As after any ADD COLUMN, a prepared SELECT * would fail with \"cached plan must "
			   "not change result type\" until it is prepared again. The same would happen after "
			   "the swap.\n");
	report("Nothing was changed.\n");
}

static void
fill_copy(conversion *c)
{
	int64_t pending = c->n_pending;
	int64_t before = INT64_MAX;

	c->fill.progress = meter_start("values", pending, METER_ALWAYS);
	for (int pass = 0; pass < MAX_PASSES && pending > c->fill.refused && pending < before; pass++)
	{
		before = pass == 0 ? INT64_MAX : pending;
		pending = fill_pass(c, INT64_MAX);
	}
	meter_end(&c->fill.progress);
	c->fill.progress = meter_start("values", 0, METER_SILENT);
	note("%s %s into column %s.", c->of->way == TO_CIPHERTEXT ? "Encrypted" : "Decrypted",
		 counted(c->fill.written, "value"), c->job.copy.quoted);
}

static void
require_searchable_tenant(tenant *t, void *unused)
{
	(void) unused;
	require_searchable(&t->file, t->current);
}

static void
check_search(const conversion *c)
{
	migration *m = c->of;
	const char *lacks_label = format_text(
		"%1$s IS NOT NULL AND %2$s.ue_tag_label(%1$s::%2$s.ue_ciphertext) IS DISTINCT FROM %3$s",
		c->source.quoted, m->db->schema, quoted_literal(m->db, c->job.label));

	if (m->keys.tenants->folder != NULL)
	{
		m->keys.check = require_searchable_tenant;
		tenants_try_each(m->keys.tenants, require_searchable_tenant, NULL);
		exit_unless_any_is_left(m->keys.tenants);
	}
	check_tagging(m->table, &c->source, c->job.label, &any_tenant(&m->keys)->file,
				  any_tenant(&m->keys)->current);
	if (c->source.is_ciphertext && count_rows(&m->premises, lacks_label) > 0)
		die("%s: column %s of %s is encrypted already, but not with that label\nhint: run: %s "
			"--column %s --search %s",
			m->db->name, c->source.quoted, m->table->name,
			command_line(m->given, "reencrypt", TAKES_KEY | TAKES(OPT_TABLE) | TAKES(OPT_DATABASE)),
			shell_word(c->source.name), shell_word(c->job.label));
}

static void
check_encrypted_source(migration *m, const conversion *c)
{
	const char *problem = why_first_value_fails(c);

	if (problem != NULL && m->way == TO_PLAINTEXT)
		die("%s: column %s of %s: %s", m->db->name, c->source.quoted, m->table->name, problem);
	if (problem != NULL)
	{
		settle(m);
		die("%s: column %s of %s is encrypted already, but not with these options: %s", m->db->name,
			c->source.quoted, m->table->name, problem);
	}
	if (m->way == TO_CIPHERTEXT && c->job.tenant.name != NULL &&
		count_rows(&m->premises, format_text("%s IS NOT NULL AND NOT %s", c->source.quoted,
											 is_under_target(&m->keys, c->source.quoted))) > 0)
		die("%s: column %s of %s is encrypted already, but not every value is "
			"under its tenant's key\n"
			"hint: run: %s --column %s",
			m->db->name, c->source.quoted, m->table->name,
			command_line(m->given, "reencrypt",
						 TAKES(OPT_TENANT_COLUMN) | TAKES(OPT_TABLE) | TAKES(OPT_DATABASE)),
			shell_word(c->source.name));
	if (m->way == TO_PLAINTEXT && c->earlier.exists)
		note("Column %s had type %s before it was encrypted%s.", c->source.quoted, c->earlier.type,
			 strcmp(c->earlier.type, c->job.type) == 0
				 ? ""
				 : format_text(", and gets type %s; --type chooses another", c->job.type));
}

/* Returns whether the column is still to convert. */
static bool
examine(migration *m, conversion *c)
{
	if (c->source.is_ciphertext_array)
		die("%s: column %s is an array of ciphertexts, which this command does not take",
			m->db->name, c->source.quoted);
	choose_job(c);
	rely_on_column(&m->premises, &c->source);
	rely_on_column(&m->premises, &c->job.context);
	if (c->job.label != NULL)
		check_search(c);
	if (c->source.is_ciphertext)
		check_encrypted_source(m, c);

	begun_job found = find_own_job(c);

	if (found.description == NULL && is_converted(c))
		return false;
	refuse_obstacles_to_copying(m->table, &c->source);
	c->has_begun = found.description != NULL && job_fits(c, &found.record);
	if (c->has_begun)
		take_added_columns(c, &found.record);
	else if (found.description != NULL)
		note("%s: column %s or its context has changed its type, so its copy is made anew.",
			 m->db->name, c->source.quoted);
	return true;
}

static void
warn_if_database_fills_context(const migration *m)
{
	FOR_EACH_DUE (c, m)
	{
		const column *context = &c->job.context;

		if (context->is_filled_by_database)
		{
			warn_user("the database fills column %s, but a writer must know the context before "
					  "it inserts a row\n"
					  "hint: have the application choose %s, or use no context column",
					  context->quoted, context->quoted);
			return;
		}
	}
}

/* All that can be known before anything changes. */
static carrying
survey(migration *m)
{
	FOR_EACH_DUE (c, m)
	{
		prepare_conversion(c);
		if (m->way == TO_CIPHERTEXT)
			refuse_if_context_of_others(c);
	}

	carrying plan = plan_carrying(m);

	if (has_option(m->given, OPT_FINISH))
		refuse_obstacles(m, &plan);
	FOR_EACH_DUE (c, m)
	{
		c->n_pending = survey_values(c);
		(void) look_for_missing_keys(&m->keys, &c->source, "true");
	}
	check_folding(m, &plan);
	if (plan.obstacles.count > 0)
		warn_user("the copy can be made, but --finish will refuse the swap while these "
				  "obstacles remain:%s",
				  plan.obstacles.lines.data);
	warn_of_triggers(m->table);
	if (m->way == TO_CIPHERTEXT)
		warn_if_database_fills_context(m);
	if (m->way == TO_PLAINTEXT && !database_hide_parameters(m->db))
		warn_user(
			"%s: the server's log may record the plaintexts\nhint: have a superuser run ALTER "
			"ROLE ... SET log_parameter_max_length = 0",
			m->db->name);
	return plan;
}

static int
convert(migration *m)
{
	int64_t lagging = 0;

	choose_tenant_column(&m->keys);
	load_current_keys(&m->keys);
	warn_of_tenants_without_mac(m->keys.tenants);
	m->converted = handles_new();
	m->reopened = handles_new();
	refuse_orphaned_job(m);
	for (size_t i = 0; i < m->n_columns; i++)
		if (examine(m, &m->columns[i]))
			mark_due(m, i);
	if (m->n_due == 0)
		return conclude(m);

	carrying plan = survey(m);

	if (has_option(m->given, OPT_DRY_RUN))
	{
		show_plan(m, &plan);
		return EXIT_SUCCESS;
	}
	add_copies(m);
	FOR_EACH_DUE (c, m)
		fill_copy(c);
	FOR_EACH_DUE (c, m)
		require_every_key(c);
	if (has_option(m->given, OPT_FINISH))
	{
		swap_columns(m);
		return conclude(m);
	}
	FOR_EACH_DUE (c, m)
		lagging += count_rows(&m->premises, c->fill.pending);
	note("The application still uses the old %s, and the copy lags by %s.\n"
		 "To catch up and swap, run: %s",
		 m->n_due == 1 ? "column" : "columns", counted(lagging, m->n_due == 1 ? "row" : "value"),
		 same_command(m, "--finish"));
	return EXIT_SUCCESS;
}

int
migrate_columns(const options *given, direction way)
{
	option_excludes(given, OPT_FINISH, OPT_ABANDON);
	(void) option_context(given);

	bool abandons = has_option(given, OPT_ABANDON);

	if (way == TO_CIPHERTEXT && !abandons)
	{
		option_excludes(given, OPT_KEY, OPT_TENANTS);
		option_needs(given, OPT_TENANTS, OPT_TENANT_COLUMN);
	}

	migration m = {
		.given = given,
		.way = way,
		.keys = {.tenants = abandons ? NULL : tenants_load(given), .premises = &m.premises}};
	rewrite fill = rewrite_from(given, &m.premises);

	m.table = &m.premises.table;
	m.db = m.table->db;
	choose_columns(&m, fill);
	return abandons ? abandon(&m) : tenants_conclude(m.keys.tenants, convert(&m) == EXIT_SUCCESS);
}
