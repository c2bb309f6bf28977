/* Adding a job's columns, record and trigger, and dropping them. */
#include "locking.h"

#define CLEARING_PREFIX "ue_clear_"

/* The one statement of each row that the query gives, as a script. */
static const char *
script_of(const migration *m, query q)
{
	rows *statements = database_read(m->db, q);
	text script = {0};

	for (int i = 0; i < statements->count; i++)
		text_append_format(&script, "%s; ", row_text(statements, i, 0));
	memory_free(statements);
	return script.size > 0 ? script.data : "";
}

/* Constraints and indexes go with the columns by themselves. */
const char *
dropping(const conversion *c, const column_record *job, const column *dropped)
{
	const column *witnesses[] = {&job->witness, &job->context_witness, &job->tenant_witness};
	text script = {0};

	text_append_format(
		&script, "%sALTER TABLE %s DROP %s",
		script_of(c->of,
				  QUERY(WITH_TREE
						"SELECT DISTINCT format('DROP TRIGGER %I ON %s', tgname, rel) FROM tree "
						"JOIN pg_attribute ON attrelid = rel AND attname = $2::text "
						"JOIN pg_depend ON (refobjid, refobjsubid) = (attrelid, attnum) "
						"JOIN pg_trigger g ON (g.tableoid, g.oid) = (classid, objid) "
						"WHERE tgparentid = 0 AND starts_with(tgname, '" CLEARING_PREFIX "')",
						TEXT(c->of->table->oid), TEXT(job->copy.name))),
		c->of->table->name, dropped->quoted);
	for (size_t i = 0; i < sizeof witnesses / sizeof(column *); i++)
		if (witnesses[i]->name != NULL)
			text_append_format(&script, ", DROP %s", witnesses[i]->quoted);
	return script.data;
}

/* The domain ue_searchable would have the table rewritten, and would not pin the label. */
static const char *
adding_label_pin(const conversion *c)
{
	const migration *m = c->of;

	if (c->job.label == NULL)
		return "";
	return format_text("ALTER TABLE %1$s ADD CONSTRAINT %2$s CHECK (%3$s IS NULL OR "
					   "%5$s.ue_tag_label(%3$s) IS NOT DISTINCT FROM %4$s) NOT VALID",
					   m->table->name, new_constraint_name(c, LABEL_PREFIX), c->job.copy.quoted,
					   quoted_literal(m->db, c->job.label), m->db->schema);
}

static const char *
adding_witness(const column *witness, const column *original)
{
	return original->name != NULL ? format_text(", ADD %s %s", witness->quoted, original->base_type)
								  : "";
}

static const char *
adding_columns(const conversion *c)
{
	const migration *m = c->of;
	const column_record *job = &c->job;
	const char *copy_type = m->way == TO_CIPHERTEXT ? c->copy_type
							: job->collation == NULL
								? job->type
								: format_text("%s COLLATE %s", job->type, job->collation);

	/* The comment is on every table, so that one that is detached still knows its columns. */
	return format_text(
		"ALTER TABLE %s ADD %s %s%s%s%s; %s%s", m->table->name, job->copy.quoted, copy_type,
		adding_witness(&job->witness, &c->source),
		adding_witness(&job->context_witness, &job->context),
		adding_witness(&job->tenant_witness, &job->tenant),
		script_of(m, QUERY(WITH_TREE "SELECT format('COMMENT ON COLUMN %s.%I IS %L', rel, "
									 "$2::text, $3::text) FROM tree",
						   TEXT(m->table->oid), TEXT(job->copy.name), TEXT(describe_job(c, job)))),
		adding_label_pin(c));
}

/* The originals may be kept out of pg_stats on purpose. */
static const char *
recording(const conversion *c)
{
	const column *added[] = {&c->job.copy, &c->job.witness, &c->job.context_witness,
							 &c->job.tenant_witness};
	text script = {0};

	text_append_format(&script, "ALTER TABLE %s ADD CONSTRAINT %s %s", c->of->table->name,
					   new_constraint_name(c, JOB_PREFIX),
					   record_definition(c->of->table, &c->source, &c->job));
	for (size_t i = 0; i < sizeof added / sizeof(column *); i++)
		if (added[i]->name != NULL)
			text_append_format(&script, ", ALTER %s SET STATISTICS 0", added[i]->quoted);
	return script.data;
}

/* Another run may have begun or ended the job since this one first looked. */
static bool
begin_jobs(locked_step *step)
{
	migration *m = step->m;
	bool has_added = false;

	FOR_EACH_DUE (c, m)
	{
		begun_job found = find_own_job(c);
		bool fits = found.description != NULL && job_fits(c, &found.record);

		if (found.description != NULL && !fits &&
			!try_ddl(m, dropping(c, &found.record, &found.record.copy)))
			return false;
		if (fits)
			take_added_columns(c, &found.record);
		else if (!try_ddl(m, adding_columns(c)))
			return false;
		if (!(fits && found.record.exists) && !try_ddl(m, recording(c)))
			return false;
		has_added |= !fits;
	}
	if (has_added)
		try_writes(m);
	return true;
}

void
add_copies(migration *m)
{
	bool are_recorded = true;

	FOR_EACH_DUE (c, m)
		are_recorded &= c->job.exists;
	if (!are_recorded)
		with_table_locked(&(locked_step){m, "add the copy", .work = begin_jobs});
	FOR_EACH_DUE (c, m)
	{
		begun_job found = find_own_job(c);

		if (!found.record.exists || !job_fits(c, &found.record))
			die("%s: another command has ended the job meanwhile\nhint: run this again",
				m->db->name);
		take_added_columns(c, &found.record);
		rely_on_added_column(&m->premises, &c->job.copy);
		rely_on_added_column(&m->premises, &c->job.witness);
		rely_on_added_column(&m->premises, &c->job.context_witness);
		rely_on_added_column(&m->premises, &c->job.tenant_witness);
		prepare_conversion(c);
	}
}

static bool
end_jobs(locked_step *step)
{
	FOR_EACH_DUE (c, step->m)
	{
		begun_job found = find_job(c);

		if (found.record.copy.number != c->job.copy.number)
			die("%s: the job has changed meanwhile\nhint: run this again", step->m->db->name);
		if (!try_ddl(step->m, dropping(c, &found.record, &found.record.copy)))
			return false;
	}
	return true;
}

void
drop_copies(migration *m)
{
	with_table_locked(&(locked_step){m, "drop the copy", .work = end_jobs});
}

/* A partition gets its parent's trigger by itself. */
static const char *
adding_triggers(const conversion *c)
{
	const char *is_stale = format_text(
		"num_nulls(NEW.%1$s) = 0 AND record_image_ne(ROW(NEW.%2$s::%3$s), ROW(NEW.%4$s))",
		c->job.copy.quoted, c->source.quoted, c->source.base_type, c->job.witness.quoted);

	return script_of(
		c->of,
		QUERY(WITH_TREE
			  "SELECT format('CREATE TRIGGER %1$I BEFORE INSERT OR UPDATE ON %2$s FOR EACH ROW "
			  "    WHEN (%3$s) EXECUTE FUNCTION %4$s.ue_clear_copy(%5$L); "
			  "    ALTER TABLE %2$s ENABLE ALWAYS TRIGGER %1$I', "
			  "    $2::text, rel, $3::text, $4::text, $5::text) "
			  "FROM tree WHERE (NOT relispartition OR oid = $1::oid) "
			  "AND NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = rel AND tgname = $2::text)",
			  TEXT(c->of->table->oid), TEXT(format_text(CLEARING_PREFIX "%s", c->job.copy.name)),
			  TEXT(is_stale), TEXT(c->of->db->schema), TEXT(c->job.copy.name)));
}

static bool
add_triggers(locked_step *step)
{
	FOR_EACH_DUE (c, step->m)
		if (!try_ddl(step->m, adding_triggers(c)))
			return false;
	return true;
}

void
keep_copies_fresh(migration *m)
{
	bool lacks_trigger = false;

	FOR_EACH_DUE (c, m)
		lacks_trigger |= adding_triggers(c)[0] != 0;
	if (lacks_trigger)
		with_table_locked(&(locked_step){m, "add a trigger", .work = add_triggers});
}
