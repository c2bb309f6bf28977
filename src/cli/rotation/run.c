/* Planning the rotations of a run together, so that they share the connections and the counts. */
#include "db/foreign.h"
#include "keys/change.h"
#include "rotation.h"

typedef struct step_to_take
{
	void (*step)(rotation *r);
	rotation *r;
} step_to_take;

static void
call_step(tenant *t, void *argument)
{
	const step_to_take *taken = argument;

	(void) t;
	taken->step(taken->r);
}

void
take_step(const rotation_run *run, void (*step)(rotation *r))
{
	FOR_EACH_ROTATION (r, run)
		(void) tenant_try(r->of, call_step, &(step_to_take){step, r});
}

size_t
rotations_left(const rotation_run *run)
{
	size_t left = 0;

	FOR_EACH_ROTATION (r, run)
		left++;
	return left;
}

static database_list
connect_jobs(database *first, size_t jobs)
{
	database_list connections = {memory_new(jobs * sizeof(database *)), 1};

	connections.at[0] = first;
	while (connections.count < jobs &&
		   (connections.at[connections.count] = database_connect_again(first)) != NULL)
		connections.count++;
	if (connections.count < jobs)
		warn_user("%s: the server gave only %s, so there are that many jobs", first->name,
				  counted((int64_t) connections.count, "connection"));
	return connections;
}

static void
add_rotation(rotation_run *run, tenant *t, const publication_list *lists)
{
	rotation *r = ARRAY_ADD(run->at, run->count);

	*r = (rotation){.run = run,
					.of = t,
					.given = &t->given,
					.name = t->name,
					.file = t->file,
					.found = run->found,
					.published = memory_new(run->n_databases * sizeof *r->published),
					.events = memory_new(run->n_databases * sizeof *r->events),
					.n_databases = run->n_databases};
	for (size_t i = 0; i < run->n_databases; i++)
		r->published[i] = publication_among(&lists[i], t->name);
}

static void
require_changeable(tenant *t, void *unused)
{
	(void) unused;
	keyfile_require_changeable(&t->file, "rotate on a schedule");
}

static void
count_and_aim(rotation_run *run, const char *unless_retired, bool is_first)
{
	for (value_counts *s = run->found; s < run->found + run->n_databases; s++)
		s->unless_retired = unless_retired;
	if (!count_values(run->found, run->n_databases))
		leave(EXIT_INCOMPLETE);
	for (value_counts *s = run->found; s < run->found + run->n_databases; s++)
	{
		s->unless_retired = NULL;
		if (is_first)
			find_missing_tenants(run->tenants, s);
	}
	take_step(run, check_and_aim);
	if (is_first)
		take_step(run, judge_idleness);
}

void
plan_run(rotation_run *run)
{
	/* A mistyped suite fails before anything is counted. */
	(void) option_suite(run->given);
	/* On the first night, and not only when a key is due. */
	if (run->max_age >= 0)
		tenants_try_each(run->tenants, require_changeable, NULL);

	database_list all = databases_connect(run->given);
	publication_list *lists = memory_new(all.count * sizeof *lists);
	bool all_are_early = true;

	run->n_databases = all.count;
	run->found = memory_new(all.count * sizeof *run->found);
	run->rotated_in = memory_new(all.count * sizeof *run->rotated_in);
	find_tables_stored_elsewhere(all);
	for (size_t i = 0; i < all.count; i++)
	{
		lists[i] = tenants_published(all.at[i], run->tenants);
		run->found[i] = (value_counts){.db = all.at[i], .connections = {&all.at[i], 1}};
	}
	FOR_EACH_TENANT (t, run->tenants)
		add_rotation(run, t, lists);
	take_step(run, check_age);
	FOR_EACH_ROTATION (r, run)
		all_are_early = all_are_early && r->is_early;
	/* On most nights nothing is due and the old keys are retired, and then this reads no table. */
	if (all_are_early)
		count_and_aim(run, names_unless_missing(run->tenants, lists, all.count), true);
	if (rotations_left(run) == 0)
		return;
	for (size_t i = 0; i < all.count; i++)
		run->found[i].connections = connect_jobs(all.at[i], run->jobs);
	count_and_aim(run, NULL, !all_are_early);
	take_step(run, plan_rotation);
}
