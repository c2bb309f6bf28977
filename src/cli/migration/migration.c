/* The steps of ue encrypt-column and decrypt-column. */
#include <stdlib.h>
#include <string.h>

#include "db/obstacles.h"
#include "db/publication.h"
#include "db/tagged_column.h"
#include "io/output.h"
#include "migration.h"

/* Later passes pick up the rows that were locked or moved during the one before. */
#define MAX_PASSES 3

static const char *
same_command(const migration *m, const char *option)
{
	uint64_t steps = TAKES(OPT_DRY_RUN) | TAKES(OPT_FINISH) | TAKES(OPT_ABANDON);

	return format_text("%s %s", command_line(m->given, m->given->command->name, ~steps), option);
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
		die("%s: column %s of %s is %s, and no job is left to abandon", t->db->name,
			m->source.quoted, t->name, m->way == TO_CIPHERTEXT ? "encrypted" : "plain");
	m->description = job;
	if (job == NULL)
		note("%s: column %s of %s has no copy.", t->db->name, m->source.quoted, t->name);
	else if (has_option(m->given, OPT_DRY_RUN))
		report("Would drop the copy of column %s of %s.\nNothing was changed.\n", m->source.quoted,
			   t->name);
	else
	{
		drop_copy(m);
		note("%s: dropped the copy of column %s of %s.%s", t->db->name, m->source.quoted, t->name,
			 m->way == TO_PLAINTEXT ? " The plaintexts written so far stay in the table's files "
									  "until VACUUM FULL, and in WAL and backups."
									: "");
	}
	return EXIT_SUCCESS;
}

static void
say_where_plaintext_lies(const table *t)
{
	const rows *tables =
		database_read(t->db, QUERY(WITH_TREE "SELECT string_agg(rel::text, ', ') FROM tree "
											 "WHERE NOT relispartition OR oid = $1::oid",
								   TEXT(t->oid)));

	note("Plaintext from before that may still lie in:\n"
		 "  dead rows, and the dropped column's bytes in live ones. This locks the table "
		 "meanwhile:\n"
		 "      VACUUM (FULL, ANALYZE) %s;\n"
		 "  dead rows of the statistics. A superuser runs:\n"
		 "      VACUUM FULL pg_statistic;\n"
		 "  WAL, backups, dumps and logs. Take a new base backup after the above, and then delete\n"
		 "      the older backups and WAL archives.",
		 row_text(tables, 0, 0));
}

/* These follow the swap, so a run that was stopped may have left them undone. */
static void
settle_constraints(migration *m)
{
	if (has_option(m->given, OPT_DRY_RUN))
		return;
	restore_not_null(m);
	validate_label_pin(m);
}

static int
conclude(migration *m, const char *when)
{
	const table *t = &m->fill.table;

	settle_constraints(m);
	note("%s: column %s of %s is %s %s.", t->db->name, m->source.quoted, t->name,
		 m->way == TO_CIPHERTEXT ? "encrypted" : "plain", when);
	if (m->way == TO_CIPHERTEXT)
		say_where_plaintext_lies(t);
	if (m->label != NULL)
		note("Lookups need an index, if there is none yet. It can be UNIQUE:\n"
			 "      CREATE INDEX ON %s (%s.ue_tag(%s));",
			 t->name, t->db->schema, m->source.quoted);
	return EXIT_SUCCESS;
}

static void
show_plan(const migration *m, bool has_begun, int64_t pending)
{
	report("%s, column %s of %s:\n", m->fill.table.db->name, m->source.quoted, m->fill.table.name);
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

static void
check_search(const migration *m, const keyfile *file, const char *key_id)
{
	const table *t = &m->fill.table;

	check_tagging(t, &m->source, m->given, file, keyfile_find(file, key_id));
	if (m->source.is_ciphertext && count_rows(t, lacks_label(m, m->source.quoted)) > 0)
		die("%s: column %s of %s is encrypted already, but not with that label\nhint: run: %s",
			t->db->name, m->source.quoted, t->name,
			command_line(m->given, "reencrypt",
						 TAKES_KEY | TAKES(OPT_TABLE) | TAKES(OPT_COLUMN) | TAKES(OPT_DATABASE) |
							 TAKES(OPT_LABEL)));
}

static int
convert_column(migration *m, const keyfile *file, const char *job)
{
	const table *t = &m->fill.table;
	publication published = require_publication(t->db, m->given, file);

	refuse_orphaned_job(m);
	if (m->source.is_ciphertext_array)
		die("%s: column %s is an array of ciphertexts, which this command does not take",
			t->db->name, m->source.quoted);
	choose_context(m);
	if (m->label != NULL)
		check_search(m, file, published.key_id);
	if (m->way == TO_PLAINTEXT)
		choose_plain_type(m);

	const char *problem =
		m->source.is_ciphertext ? why_first_value_fails(m, file, published.keyring) : NULL;

	if (problem != NULL && m->way == TO_PLAINTEXT)
		die("%s: column %s of %s: %s", t->db->name, m->source.quoted, t->name, problem);
	if (problem != NULL)
	{
		settle_constraints(m);
		die("%s: column %s of %s is encrypted already, but not with these options: %s", t->db->name,
			m->source.quoted, t->name, problem);
	}
	if (job == NULL && is_converted(m))
		return conclude(m, "already");
	m->description = describe_job(m, published.keyring);
	if (job != NULL && strcmp(job, m->description) != 0)
		die("%s: a job with other options has begun on this column: %s\nhint: give those, or start "
			"over after: %s",
			t->db->name, job + strlen(DESCRIPTION_START), same_command(m, "--abandon"));
	refuse_obstacles_to_swapping(t, &m->source, m->witness.name);
	prepare_conversion(m, file, published.key_id);
	if (m->way == TO_CIPHERTEXT)
		refuse_if_context_of_others(m);

	int64_t pending = survey_values(m, job != NULL);

	warn_of_triggers(t);
	if (m->way == TO_PLAINTEXT && !database_hide_parameters(t->db))
		warn_user(
			"%s: the server's log may record the plaintexts\nhint: have a superuser run ALTER "
			"ROLE ... SET log_parameter_max_length = 0",
			t->db->name);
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

int
migrate_column(const options *given, direction way)
{
	option_excludes(given, OPT_FINISH, OPT_ABANDON);

	migration m = {.given = given,
				   .way = way,
				   .label = given->value[OPT_LABEL],
				   .fixed_context = option_context(given),
				   .mode = has_option(given, OPT_ENVELOPE) ? UE_MODE_ENVELOPE : UE_MODE_FULL};
	keyfile file = has_option(given, OPT_ABANDON) ? (keyfile){0} : keyfile_load(given);

	m.fill = rewrite_from(given);
	name_columns(&m);
	return has_option(given, OPT_ABANDON) ? abandon(&m, find_job(&m))
										  : convert_column(&m, &file, find_job(&m));
}
