/* Publishing each target once its token is tried, and moving the values in groups of tenants. */
#include "db/binary_array.h"
#include "keys/change.h"
#include "rotation.h"

/* Writers with the old key, and triggers, can add values while a pass runs. */
#define MAX_PASSES 4
/* A pass that encrypts anew waits for no locked row, so it takes more passes, with pauses. */
#define MAX_CLIENT_PASSES 12
#define MAX_CLIENT_STALLS 3
#define STALL_SECONDS 1.0
/* A count comes this long after the last publishing, to see the writes that were on their way. */
#define MIN_PASS_SECONDS 0.3
/* 204 tokens of ue128-module, or 6 of ue128-aes.  The server needs five times as much. */
#define GROUP_BYTES ((size_t) 30 * 1000 * 1000)

/* Those that a sweep can reach: under one key, or under any if that is NULL. */
static int64_t
values_behind(const rotation *r, const char *key_id)
{
	int64_t count = 0;

	for (const value_counts *s = r->found; s < r->found + r->n_databases; s++)
		for (const key_count *t = s->at; !s->failed && t < s->at + s->count; t++)
			if (is_behind(r, t) && is_sweepable_under(t, key_id != NULL ? key_id : t->key_id))
				count += t->n_values;
	return count;
}

static int64_t
all_values_behind(const rotation_run *run)
{
	int64_t count = 0;

	FOR_EACH_ROTATION (r, run)
		count += values_behind(r, NULL);
	return count;
}

static bool
probe_in(rotation *r, size_t database_index, const ue_secret_key *source, ue_bytes token)
{
	return probe_token(r, idle_connection(r->run, database_index), source, token) ||
		   (drop_broken_connection(r->run, database_index) &&
			probe_token(r, r->found[database_index].db, source, token));
}

static ue_bytes
token_from(rotation *r, const ue_secret_key *source)
{
	rotation_run *run = r->run;
	ue_buffer *token = &run->token->buffer;

	if (run->token_source != source)
	{
		ue_buffer_free(token);
		run->token_source = NULL;
		check(ue_tokengen(token, source, r->target_key), r->file.name);
		for (value_counts *s = r->found; s < r->found + r->n_databases; s++)
			s->failed = s->failed || !probe_in(r, (size_t) (s - r->found), source, ue_view(*token));
		run->token_source = source;
	}
	return ue_view(*token);
}

static void
publish_target(tenant *t, void *argument)
{
	rotation *r = argument;
	bool has_tried = false;

	for (size_t i = ue_keyset_count(r->file.keys); i-- > 0 && !has_tried;)
		if (key_name_at(r->file.keys, i)->epoch < target_epoch(r) &&
			has_token_from(r, ue_keyset_at(r->file.keys, i)))
			has_tried = token_from(r, ue_keyset_at(r->file.keys, i)).size > 0;
	if (!all_are_counted(r->found, r->n_databases))
		leave(EXIT_INCOMPLETE);
	/* Hours may have passed since the folder's keys were added. */
	if (!t->is_lone)
		check_file_is_left(r);

	handles *key = public_key_of(r->target_key);

	for (size_t i = 0; i < r->n_databases; i++)
	{
		if (has_published_target(r, i))
			continue;
		publish(idle_connection(r->run, i), r->name, ue_view(key->buffer));
		note("%s: published epoch %u as \"%s\".", r->found[i].db->name, target_epoch(r), r->name);
	}
	memory_free(key);
	keyfile_unstage(&r->file, ue_secret_key_name(r->target_key));
	r->is_published = true;
	r->run->count_not_before = seconds_now() + MIN_PASS_SECONDS;
}

static void
add_to_group(tenant *t, void *argument)
{
	const move *m = argument;
	move_group *group = &m->r->run->group;
	ue_bytes token = has_token_from(m->r, m->source) ? token_from(m->r, m->source) : (ue_bytes){0};

	if (token.size > 0 && t->is_lone)
		text_append(&group->tokens, token.data, token.size);
	else if (token.size > 0)
	{
		if (group->tokens.size == 0)
		{
			text head = start_array(TYPE_BYTEA);

			/* The groups take turns in one buffer, which is never copied to grow. */
			group->tokens.data = memory_resize(group->tokens.data, GROUP_BYTES + 2 * token.size);
			text_append(&group->tokens, head.data, head.size);
		}
		append_element(&group->tokens, token);
	}
	/* Without a token, only the client needs memory. */
	group->bytes += token.size > 0 ? token.size : expanded_key_size(target_suite(m->r)) / 4;
	*ARRAY_ADD(group->at, group->count) = *m;
	m->r->has_met_values = true;
}

static void
move_group_now(rotation_run *run, bool has_next_group)
{
	finish_sweep(run);
	begin_in_history(run);
	for (const value_counts *s = run->found; s < run->found + run->n_databases; s++)
		if (!s->failed)
			reencrypt_spent(run, s);
	if (run->group.tokens.size > 0)
		start_sweep(run, has_next_group);
	text_clear(&run->group.tokens);
	run->group.count = 0;
	run->group.bytes = 0;
}

/* The oldest key first, so that no sweep has to warn of stragglers. */
static void
add_moves(rotation *r)
{
	for (size_t k = 0; k < ue_keyset_count(r->file.keys) && !r->of->failed; k++)
	{
		move m = {r, ue_keyset_at(r->file.keys, k), ue_key_to_text(key_name_at(r->file.keys, k))};

		if (key_name_at(r->file.keys, k)->epoch >= target_epoch(r) ||
			values_behind(r, m.from.id) == 0 || needs_vouching(r, m.from.id, target_suite(r)))
			continue;
		if (tenant_try(r->of, add_to_group, &m) &&
			(r->of->is_lone || r->run->group.bytes >= GROUP_BYTES))
			move_group_now(r->run, !r->of->is_lone);
	}
}

/* A key is published when its group is formed, so that its token is made only once. */
static void
run_pass(rotation_run *run)
{
	run->count_not_before = seconds_now() + MIN_PASS_SECONDS;
	FOR_EACH_ROTATION (r, run)
		if (r->is_published || tenant_try(r->of, publish_target, r))
			add_moves(r);
	move_group_now(run, false);
	pause_until(run->count_not_before);
	(void) count_values(run->found, run->n_databases);
}

void
run_passes(rotation_run *run)
{
	int64_t behind = all_values_behind(run);
	int stalls = 0;

	for (size_t i = 0; i < run->n_databases; i++)
		run->found[i].db->warnings = 0;
	run->token = handles_new();
	run->progress = meter_start("values", behind, METER_ALWAYS);
	for (run->pass = 0; run->pass < (run->met_key_without_token ? MAX_CLIENT_PASSES : MAX_PASSES);
		 run->pass++)
	{
		int64_t before = behind;

		run_pass(run);
		behind = all_values_behind(run);

		bool has_stalled = run->pass > 0 && behind >= before;
		bool may_wait = run->met_key_without_token && !run->reencryption_met_error;

		if (behind == 0 || (has_stalled && (!may_wait || ++stalls > MAX_CLIENT_STALLS)))
			break;
		if (has_stalled)
			pause_until(seconds_now() + STALL_SECONDS);
	}
	meter_end(&run->progress);
}
