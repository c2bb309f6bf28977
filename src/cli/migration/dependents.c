/* What depends on the columns, as ue_carry_views() and ue_carry_indexes() plan it. */
#include <string.h>

#include "locking.h"

/* Tables up to this size are read faster than an index is made. */
#define SMALL_BLOCKS 1024

enum
{
	STEP_KIND,
	STEP_OBJECT,
	STEP_TEXT
};

static bool
is_step(const rows *steps, int row, const char *kind)
{
	return strcmp(row_text(steps, row, STEP_KIND), kind) == 0;
}

const char *
source_names(const migration *m)
{
	text names = {0};

	FOR_EACH_DUE (c, m)
		array_append_text(&names, c->source.name);
	return names.data;
}

static void
take_steps(carrying *plan, const rows *steps)
{
	for (int i = 0; i < steps->count; i++)
	{
		const char *step = row_text(steps, i, STEP_TEXT);

		if (is_step(steps, i, "refuse"))
			add_obstacle(&plan->obstacles, step);
		else if (is_step(steps, i, "carry"))
			text_append_format(&plan->names, "\n  %s", step);
		else if (!is_step(steps, i, "build"))
			text_append_format(is_step(steps, i, "drop") ? &plan->drops : &plan->creations, "%s;\n",
							   step);
	}
}

static rows *
ask_for_steps(database *db, query q)
{
	if (db->minor_version < 2)
		return database_read(db, COMMAND("SELECT WHERE false"));
	q.sql = format_text("SELECT step, object::oid, text FROM %s.%s", db->schema, q.sql);
	return database_read(db, q);
}

/* Carried over, such an index would silently enforce less than it did, or on the way back more. */
static void
add_indexes_across_tenants(carrying *plan, const conversion *c)
{
	if (c->job.tenant.name == NULL || (c->of->way == TO_CIPHERTEXT && c->job.label == NULL))
		return;

	const rows *indexes = indexes_across_tenants(&c->of->keys, &c->source);

	for (int i = 0; i < indexes->count; i++)
		add_obstacle(&plan->obstacles, row_text(indexes, i, 0));
}

carrying
plan_carrying(const migration *m)
{
	const char *columns = source_names(m);
	text labelled = {0}, copies = {0}, added = {0};
	carrying plan = {0};

	FOR_EACH_DUE (c, m)
	{
		array_append(&labelled, c->job.label != NULL ? "t" : "f");
		array_append_text(&copies, c->job.copy.name);
		array_append_text(&added, c->job.copy.name);
		array_append_text(&added, c->job.witness.name);
		array_append_text(&added, c->job.context_witness.name);
		array_append_text(&added, c->job.tenant_witness.name);
	}
	FOR_EACH_DUE (c, m)
	{
		add_obstacles_to_swapping(&plan.obstacles, m->table, &c->source, added.data);
		add_indexes_across_tenants(&plan, c);
	}
	plan.views = ask_for_steps(m->db, QUERY("ue_carry_views($1::regclass, $2::name[])",
											TEXT(m->table->oid), TEXT(columns)));
	plan.indexes = ask_for_steps(
		m->db, QUERY("ue_carry_indexes($1::regclass, $2::name[], $3::bool[], $4::name[])",
					 TEXT(m->table->oid), TEXT(columns), TEXT(labelled.data), TEXT(copies.data)));
	text_append_string(&plan.drops, ";");
	text_append_string(&plan.creations, ";");
	take_steps(&plan, plan.views);
	take_steps(&plan, plan.indexes);
	return plan;
}

void
refuse_obstacles(const migration *m, const carrying *plan)
{
	if (plan->obstacles.count > 0)
		die("%s: cannot swap the columns of %s:%s\n"
			"hint: drop or change what is listed, and run this again%s",
			m->db->name, m->table->name, plan->obstacles.lines.data,
			m->db->minor_version < 2
				? "; after ALTER EXTENSION ue UPDATE, the swap carries views and indexes over"
				: "");
}

void
check_folding(const migration *m, const carrying *plan)
{
	for (int i = 0; i < plan->indexes->count; i++)
		if (is_step(plan->indexes, i, "carry"))
			refuse_collisions(m, row_text(plan->indexes, i, STEP_OBJECT));
}

const char *
relations_to_lock(const migration *m, const carrying *plan, bool views_first)
{
	const rows *tables =
		database_read(m->db, QUERY(WITH_TREE "SELECT member FROM family", TEXT(m->table->oid)));
	text relations = {0};

	for (int i = 0; !views_first && i < tables->count; i++)
		array_append(&relations, row_text(tables, i, 0));
	for (int i = plan->views->count; i-- > 0;)
		if (is_step(plan->views, i, "carry"))
			array_append(&relations, row_text(plan->views, i, STEP_OBJECT));
	for (int i = 0; views_first && i < tables->count; i++)
		array_append(&relations, row_text(tables, i, 0));
	return relations.data;
}

bool
has_index_to_build(const carrying *plan, bool unique_only)
{
	const char *start = unique_only ? "CREATE UNIQUE" : "CREATE";

	for (int i = 0; i < plan->indexes->count; i++)
		if (is_step(plan->indexes, i, "build") &&
			strncmp(row_text(plan->indexes, i, STEP_TEXT), start, strlen(start)) == 0)
			return true;
	return false;
}

/*
 * A build that fails or is killed leaves an invalid index.  Behind a pooler the role's lock_timeout
 * holds, since no setting can be made outside a transaction.
 */
static void
build_concurrently(const migration *m, const char *drop, const char *create)
{
	database *db = m->db;

	for (double started = seconds_now(); seconds_now() < started + PATIENCE_SECONDS;)
	{
		if (database_do_unless_blocked(db, COMMAND(drop)) &&
			database_try(db, flagged(MAY_BE_BLOCKED | HOLDS_PLAINTEXT, COMMAND(create))) != NULL)
			return;
		if (!db->was_blocked)
			break;
	}

	bool was_blocked = db->was_blocked;

	(void) database_try(db, flagged(MAY_FAIL, COMMAND(drop)));
	die("%s: could not build an index on %s\nhint: nothing is lost; %s", db->name, m->table->name,
		was_blocked ? "run this again when no long transaction is open, or not through a pooler"
		: m->way == TO_PLAINTEXT && m->keys.tenants->folder != NULL
			? "if two tenants have the same value, add the tenant column to the unique index"
			: "run this again, which also names any values that collide");
}

void
build_carried_indexes(const migration *m, const carrying *plan)
{
	for (int i = 0; i < plan->indexes->count; i++)
	{
		if (!is_step(plan->indexes, i, "build"))
			continue;
		build_concurrently(m, row_text(plan->indexes, i, STEP_TEXT),
						   row_text(plan->indexes, i + 1, STEP_TEXT));
		i++;
	}
}

/* It makes the last look for pending rows, under the lock, independent of the table's size. */
void
index_pending_rows(const conversion *c)
{
	const table *t = c->of->table;
	const rows *leaves = database_read(
		t->db,
		QUERY(
			WITH_TREE
			", sized AS (SELECT *, "
			"    pg_relation_size(oid) / current_setting('block_size')::int AS blocks, "
			"    format('ue_pending_%s_%s', oid, $2::text) AS index FROM tree WHERE relkind = 'r') "
			"SELECT rel, index, relnamespace::regnamespace, "
			"    has_schema_privilege(relnamespace, 'CREATE') "
			"FROM sized LEFT JOIN pg_index "
			"    ON indexrelid = to_regclass(format('%s.%s', relnamespace::regnamespace, index)) "
			"WHERE blocks > 8 AND (SELECT sum(blocks) FROM sized) > $3::int "
			"    AND indisvalid IS NOT TRUE",
			TEXT(t->oid), TEXT(format_text("%d", (int) c->source.number)),
			TEXT(format_text("%d", SMALL_BLOCKS))));

	for (int i = 0; i < leaves->count; i++)
	{
		if (!row_flag(leaves, i, 3))
			warn_user(
				"this role lacks CREATE on schema %s for a helper index, so the swap locks %s "
				"while it reads the whole table",
				row_text(leaves, i, 2), row_text(leaves, i, 0));
		else
			build_concurrently(c->of,
							   format_text("DROP INDEX CONCURRENTLY IF EXISTS %s.%s",
										   row_text(leaves, i, 2), row_text(leaves, i, 1)),
							   format_text("CREATE INDEX CONCURRENTLY %s ON %s ((1)) WHERE %s",
										   row_text(leaves, i, 1), row_text(leaves, i, 0),
										   c->fill.pending));
	}
}
