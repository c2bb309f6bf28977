/* The part of a rotation that runs on Citus's nodes. */
#include "rotate.h"

#include "utils/memutils.h"

#include "base/execute.h"
#include "base/transaction.h"
#include "worker_keys.h"
#include "shards.h"

#define PROGRESS_MILLISECONDS 250

struct running_shards
{
	rotation *rotation;
	List *tables;
	shard_sweep sweep;
	MemoryContext caller;
	MemoryContext memory;
	int64 rotated_so_far;
};

static table_sweep *
sweep_of(const rotation *r, Oid relation)
{
	bool known;
	table_sweep *sweep = hash_search(r->sweeps, &relation, HASH_ENTER, &known);

	if (!known)
		*sweep = (table_sweep){relation};
	return sweep;
}

/* A worker that was added since the key was published would check lookups against an older one. */
static void
copy_published_key(void *argument)
{
	const rotation *r = argument;
	const published_key *key =
		find_key(r->sweeper.schema, Anum_ue_keys_keyring,
				 ue_key_to_text(&r->expanded->info.key).keyring, LATEST_EPOCH, GetLatestSnapshot());

	if (key != NULL)
		copy_key_to_workers_at_commit(r->sweeper.schema, key->name);
}

static void
start(void *argument)
{
	running_shards *s = argument;
	List *placements = NIL;
	ListCell *cell;

	foreach (cell, s->tables)
	{
		table_sweep *sweep = sweep_of(s->rotation, lfirst_oid(cell));

		MemoryContextSwitchTo(s->caller);
		sweep->placements = caller_owns(sweep->relation) ? citus_placements(sweep->relation) : NIL;
		MemoryContextSwitchTo(s->memory);
		placements = list_concat(placements, sweep->placements);
	}
	start_sweeping_shards(&s->sweep, placements);
}

running_shards *
start_on_shards(rotation *r, List *tables)
{
	running_shards *s = palloc(sizeof *s);
	const sweeper *local = &r->sweeper;

	*s = (running_shards){
		r, tables,
		(shard_sweep){local->schema, datum_bytes(r->token), local->batch_size, local->max_rate,
					  r->share},
		CurrentMemoryContext,
		AllocSetContextCreate(CurrentMemoryContext, "ue shards", ALLOCSET_DEFAULT_SIZES)};
	if (tables != NIL)
	{
		transaction_run(copy_published_key, r);
		transaction_run(start, s);
	}
	return s;
}

static void
report_progress(void *argument)
{
	const running_shards *s = argument;

	progress_report(&s->rotation->sweeper.progress, 0, relation_name(linitial_oid(s->tables)), 0,
					0);
}

static void
take_up_progress(running_shards *s)
{
	int64 rotated = 0;

	for (int i = 0; i < list_length(s->sweep.counted); i++)
		rotated += ((remote *) list_nth(s->sweep.counted, i))->progress;
	if (rotated == s->rotated_so_far)
		return;
	s->rotation->sweeper.progress.rotated += rotated - s->rotated_so_far;
	s->rotated_so_far = rotated;
	transaction_run(report_progress, s);
}

/* A node that fails costs its own shards alone, and the count will say so. */
void
wait_for_shards(running_shards *running)
{
	const List *remotes = running->sweep.remotes;

	while (remotes_advance(remotes, PROGRESS_MILLISECONDS))
		take_up_progress(running);
	take_up_progress(running);
	for (int i = 0; i < list_length(remotes); i++)
		if (((remote *) list_nth(remotes, i))->error != NULL)
			ereport(WARNING,
					errmsg("the rotation broke off %s", ((remote *) list_nth(remotes, i))->error),
					errhidesecrets());
	MemoryContextDelete(running->memory);
}

bool
has_unswept_shards(const rotation *r, Oid relation)
{
	return caller_owns(relation) &&
		   !same_placements(sweep_of(r, relation)->placements, citus_placements(relation));
}
