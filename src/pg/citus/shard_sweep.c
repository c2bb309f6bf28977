#include "shard_sweep.h"

#include "libpq/pqformat.h"
#include "utils/memutils.h"

#include "base/extension.h"
#include "base/transaction.h"
#include "metadata.h"
#include "worker_keys.h"

#define PROGRESS_MILLISECONDS 250

typedef struct shard_sweep
{
	sweeper *owner;
	List *due;
	MemoryContext caller;
	MemoryContext memory;
	/* The statements that are running; and those of them whose values no other counts too. */
	List *remotes;
	List *counted;
	int64 rotated_so_far;
} shard_sweep;

static List *
placements_to_sweep(const shard_sweep *s)
{
	List *placements = NIL;

	foreach_ptr (table_sweep, due, s->due)
	{
		MemoryContextSwitchTo(s->caller);
		due->placements = caller_owns(due->relation) ? citus_placements(due->relation, true) : NIL;
		MemoryContextSwitchTo(s->memory);
		placements = list_concat(placements, due->placements);
	}
	return placements;
}

/* In the binary form of ue_token[].  Its room is made first, so that no copy is left behind. */
static ue_bytes
array_of(const token_set *tokens)
{
	/* One dimension, no nulls, a type that the receiver overrides, the length and the base. */
	const uint32 head[] = {1, 0, InvalidOid, tokens->count, 1};
	size_t size = sizeof head;
	StringInfoData array;

	foreach_token (token, tokens)
		size += sizeof(uint32) + datum_size(token->datum);
	initStringInfo(&array);
	enlargeStringInfo(&array, (int) size);
	for (size_t i = 0; i < lengthof(head); i++)
		pq_sendint32(&array, head[i]);
	foreach_token (token, tokens)
	{
		ue_bytes bytes = datum_bytes(token->datum);

		pq_sendint32(&array, bytes.size);
		pq_sendbytes(&array, bytes.data, (int) bytes.size);
	}
	return (ue_bytes){array.data, array.len};
}

/* The copies of a shard share a seed, so that they stay the same to the byte. */
static remote_statement
call_to_rotate(const sweeper *owner, const List *group, double rate, ue_bytes tokens, ue_bytes seed)
{
	bool is_lone = owner->tokens.count == 1;
	const placement *first = linitial(group);
	/* A row's place, and so its part, differs between the copies. */
	int parts = first->is_replicated ? Min(1, owner->share.parts) : owner->share.parts;

	return (remote_statement){
		psprintf("CALL %s($1::%s%s, $2::pg_catalog.regclass[], $3::pg_catalog.int4, "
				 "$4::pg_catalog.float8, $5::pg_catalog.int4, $6::pg_catalog.int4, "
				 "$7::pg_catalog.bytea%s)",
				 extension_name(owner->schema, is_lone ? "ue_rotate_shards" : "ue_rotate_many"),
				 extension_name(owner->schema, "ue_token"), is_lone ? "" : "[]",
				 is_lone ? "" : ", NULL::pg_catalog.int8, NULL::pg_catalog.int8"),
		{is_lone ? datum_bytes(owner->tokens.at->datum) : tokens,
		 AS_TEXT(names_of_placements(group)), AS_NUMBER(owner->batch_size),
		 AS_TEXT(owner->max_rate > 0 ? psprintf("%g", Max(0.001, rate)) : NULL),
		 parts > 0 ? AS_NUMBER(owner->share.part) : AS_TEXT(NULL), AS_NUMBER(parts),
		 first->is_replicated ? seed : AS_TEXT(NULL)},
		7};
}

static void
start(void *argument)
{
	shard_sweep *s = argument;
	const sweeper *owner = s->owner;
	List *groups = group_placements(placements_to_sweep(s), true);
	List *targets = NIL;

	foreach_token (token, &owner->tokens)
		targets = lappend(targets, &token->expanded->info.key);

	/* One that lacks a key would check lookups against an older one, so its values stay. */
	List *left_out = groups != NIL ? copy_keys_to_workers(owner->schema, targets) : NIL;
	ue_bytes seed = {palloc(UE_MIN_SEED_BYTES), UE_MIN_SEED_BYTES};

	fill_with_random((void *) seed.data, seed.size);

	ue_bytes tokens = owner->tokens.count > 1 ? array_of(&owner->tokens) : (ue_bytes){0};

	PG_TRY();
	{
		foreach_ptr (const List, group, groups)
		{
			const placement *first = linitial(group);
			double rate = owner->max_rate / list_length(groups);

			if ((first->is_replicated && owner->share.part > 0) ||
				list_member_int(left_out, first->node))
				continue;
			s->remotes =
				lappend(s->remotes,
						citus_start(first->node, call_to_rotate(owner, group, rate, tokens, seed)));
			if (first->is_first)
				s->counted = lappend(s->counted, llast(s->remotes));
		}
		remotes_send(s->remotes);
	}
	PG_FINALLY();
	{
		ue_wipe((void *) seed.data, seed.size);
		ue_wipe((void *) tokens.data, tokens.size);
	}
	PG_END_TRY();
}

static void
report_progress(void *argument)
{
	const shard_sweep *s = argument;

	progress_report(&s->owner->progress, 0,
					relation_name(((table_sweep *) linitial(s->due))->relation), 0, 0);
}

static void
take_up_progress(shard_sweep *s)
{
	int64 rotated = 0;

	foreach_ptr (const remote, node, s->counted)
		rotated += node->progress;
	if (rotated == s->rotated_so_far)
		return;
	sweeper_add_rotated(s->owner, rotated - s->rotated_so_far);
	s->rotated_so_far = rotated;
	transaction_run(report_progress, s);
}

/* A node that fails costs its own shards alone, and the count will say so. */
void
sweep_shards(sweeper *owner, const List *due)
{
	shard_sweep s = {
		owner, NIL, CurrentMemoryContext,
		AllocSetContextCreate(CurrentMemoryContext, "ue shards", ALLOCSET_DEFAULT_SIZES)};
	List *here = NIL;

	foreach_ptr (table_sweep, sweep, due)
		if (sweep->is_remote)
			s.due = lappend(s.due, sweep);
		else
			here = lappend(here, sweep);

	const ErrorData *error = s.due != NIL ? transaction_try(start, &s) : NULL;

	if (error != NULL)
	{
		ereport(WARNING, errmsg("the rotation could not start on the shards"),
				errdetail("%s", error_summary(error)), errhidesecrets());
		s.remotes = s.counted = NIL;
		MemoryContextReset(s.memory);
	}
	local_storage->sweep(owner, here);
	while (remotes_advance(s.remotes, PROGRESS_MILLISECONDS))
		take_up_progress(&s);
	take_up_progress(&s);
	foreach_ptr (const remote, node, s.remotes)
		if (node->error != NULL)
			ereport(WARNING, errmsg("the rotation broke off %s", node->error), errhidesecrets());
	MemoryContextDelete(s.memory);
}

bool
has_unswept_shards(const table_sweep *sweep, int64 pending)
{
	return caller_owns(sweep->relation) &&
		   !same_placements(sweep->placements, citus_placements(sweep->relation, true));
}
