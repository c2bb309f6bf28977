/* Having each database prove that the earlier keys are unused. */
#include "db/errands.h"
#include "db/foreign.h"
#include "retirement.h"

/* Returns whether there are any.  It dies unless all of them are retired where they are stored. */
static bool
check_foreign_tables(const value_counts *s, database_list all)
{
	bool any = s->db->stored_elsewhere != NULL;

	for (const key_count *t = s->at; t < s->at + s->count; t++)
	{
		if (t->is_foreign && foreign_table_home(s->db, t->oid, all) == NULL)
			die("%s: %s is a foreign table, and can be fenced only where it is stored\n"
				"hint: add a -d with the host, port and dbname of its foreign server; if that "
				"server is not PostgreSQL, call ue_retire in SQL, with trust_foreign => true",
				s->db->name, t->table);
		any = any || t->is_foreign;
	}
	return any;
}

const char *
rotation_to_finish(const options *given)
{
	return format_text("%s --resume",
					   command_line(given, "rotate", TAKES_KEY | TAKES(OPT_DATABASE)));
}

bool
has_old_values(const value_counts *s, const tenant *t)
{
	ue_key_text current = ue_key_to_text(current_key_of(t));

	for (const key_count *k = s->at; k < s->at + s->count; k++)
		if (count_is_of(k, current.keyring) && k->epoch <= current_key_of(t)->epoch &&
			strcmp(k->key_id, current.id) != 0)
			return true;
	return false;
}

static void
hint_at_rotation(const retirement *r, const tenant *t)
{
	for (size_t i = 0; i < r->all.count; i++)
	{
		if (has_old_values(&r->counts[i], t))
		{
			note("hint: to rotate the values that are under earlier keys, run: %s",
				 rotation_to_finish(r->given));
			return;
		}
	}
}

static query
call_to_retire(const retirement *r, const database *db, const char *names, bool has_foreign)
{
	const char *name = r->given->operand;

	if (r->tenants->folder != NULL)
		return QUERY(
			format_text("CALL %s.ue_retire_many($1::pg_catalog.text[], $2::pg_catalog.bool, "
						"$3::pg_catalog.regclass[], NULL::pg_catalog.text[])",
						db->schema),
			TEXT(names), TEXT(has_foreign ? "t" : "f"),
			TEXT(db->stored_elsewhere != NULL ? db->stored_elsewhere : "{}"));
	if (db->stored_elsewhere != NULL)
		return QUERY(
			format_text("CALL %s.ue_retire_without($1::pg_catalog.text, $2::pg_catalog.regclass[])",
						db->schema),
			TEXT(name), TEXT(db->stored_elsewhere));
	return QUERY(
		format_text("CALL %s.ue_retire($1::pg_catalog.text, $2::pg_catalog.bool)", db->schema),
		TEXT(name), TEXT(has_foreign ? "t" : "f"));
}

/* One database's answer for one tenant. */
typedef struct answer
{
	const retirement *r;
	database *db;
	publication_list now;
	const char *problems;
} answer;

static void
check_answer(tenant *t, void *argument)
{
	const answer *a = argument;
	publication now = publication_among(&a->now, t->name);

	if (a->problems[0] != 0)
	{
		complain("%s: cannot prove that the earlier keys of \"%s\" are unused, so keep them\n%s",
				 a->db->name, t->name, a->problems);
		hint_at_rotation(a->r, t);
		leave(EXIT_INCOMPLETE);
	}
	/* ue_retire goes by the key that is current when it begins. */
	if (now.name == NULL || strcmp(now.key_id, ue_key_to_text(current_key_of(t)).id) != 0)
		die("%s: the current key of \"%s\" has changed meanwhile\nhint: run this again",
			a->db->name, t->name);
}

static void
take_answers(const retirement *r, const errand *e, const tenant_list *asked)
{
	answer a = {r, e->db, tenants_published(e->db, r->tenants), ""};
	const rows *problems = asked->folder == NULL
							   ? NULL
							   : database_read(e->db, QUERY("SELECT unnest($1::text[])",
															TEXT(row_text(e->result, 0, 0))));

	for (size_t i = 0; i < asked->count; i++)
	{
		a.problems = problems != NULL ? row_text(problems, (int) i, 0) : "";
		(void) tenant_try(asked->at[i], check_answer, &a);
	}
	if (tenants_left(asked) > 0)
		note("%s: no value is under an earlier key of %s%s.", e->db->name,
			 asked->folder != NULL ? counted((int64_t) tenants_left(asked), "tenant")
								   : format_text("\"%s\"", r->given->operand),
			 e->db->warnings == 0 ? ", and none can be written" : "");
}

/* In those with foreign tables, or in those without; all at the same time. */
static bool
retire_in(const retirement *r, bool coordinators)
{
	tenant_list asked = tenants_where(r->tenants, NULL);
	const char *names = names_of(&asked);
	errand *errands = NULL;
	size_t count = 0;
	bool failed = false;

	for (size_t i = 0; asked.count > 0 && i < r->all.count; i++)
	{
		if (r->has_foreign[i] != coordinators)
			continue;
		r->all.at[i]->warnings = 0;
		*ARRAY_ADD(errands, count) =
			errand_of(r->all.at[i], call_to_retire(r, r->all.at[i], names, coordinators));
	}
	run_errands(errands, count, NULL, NULL);
	for (const errand *e = errands; e < errands + count; e++)
	{
		failed = failed || e->failed;
		if (!e->failed)
			take_answers(r, e, &asked);
	}
	return !failed;
}

static void
check_file(tenant *t, void *argument)
{
	const retirement *r = argument;

	for (size_t i = 0; i < r->all.count; i++)
	{
		publication published = publication_among(&r->published[i], t->name);

		check_key_file(&t->file, t->name, &published, &r->counts[i]);
	}
}

bool
prove_retirement(retirement *r)
{
	find_tables_stored_elsewhere(r->all);
	r->counts =
		count_values_in(r->all, names_unless_missing(r->tenants, r->published, r->all.count));
	if (!all_are_counted(r->counts, r->all.count))
		return false;
	tenants_try_each(r->tenants, check_file, r);
	r->has_foreign = memory_new(r->all.count * sizeof(bool));
	for (size_t i = 0; i < r->all.count; i++)
	{
		find_missing_tenants(r->tenants, &r->counts[i]);
		r->has_foreign[i] = check_foreign_tables(&r->counts[i], r->all);
	}
	/* The shards first: a coordinator relies on their fences. */
	if (retire_in(r, false) && retire_in(r, true))
		return true;
	if (r->tenants->folder == NULL)
		hint_at_rotation(r, r->tenants->at[0]);
	return false;
}
