/*
 * CALL ue_rotate: sweep each table, count what is left, and sweep again where that can help.  What
 * it reports comes from the last count, never from what the sweeps did.
 */
#include "rotate_event.h"
#include "rotate_report.h"

#include "tcop/pquery.h"
#include "utils/guc.h"
#include "utils/memutils.h"
#include "utils/snapmgr.h"
#include "utils/timestamp.h"

#include "base/array.h"
#include "base/extension.h"
#include "base/hash.h"
#include "base/transaction.h"
#include "functions/update.h"
#include "tables/access.h"

enum
{
	ARG_TOKEN,
	ARG_TABLES,
	ARG_BATCH_SIZE,
	ARG_MAX_RATE,
	ARG_PART,
	ARG_PARTS,
	ARG_SEED
};

/* Between them lie pauses that double, for other transactions to finish: 3.1 s in all. */
#define MAX_ROUNDS 7
#define FIRST_PAUSE_SECONDS 0.1

typedef struct rotation
{
	/* With a share in parts, it sweeps once, and the caller does the counting. */
	sweeper sweeper;
	ue_bytes seed; /* empty, except for the copies of a shard */
	chosen_tables chosen;
	HTAB *sweeps; /* a table_sweep for each table */
	/* In count_memory: the last count, and the sweeps that are due. */
	MemoryContext count_memory;
	List *counts;
	List *due;
	int64 remaining;
	/* A call for the ue command or a coordinator is part of their rotation, and no event. */
	bool is_event;
	int64 event;
} rotation;

/* Whatever its token refuses, the count accounts for. */
static bool
can_be_rotated(const stored_value *value, void *argument)
{
	const rotation *r = argument;
	ue_info header;
	bool needed = false;

	check(ue_inspect(&header, UE_KIND_CIPHERTEXT, value->head));

	const held_token *token = token_from(&r->sweeper.tokens, &header.key);
	ue_result result =
		token != NULL ? ue_update_needed(&needed, token->expanded->token, value->head) : UE_OK;

	if (!token_does_not_apply(result))
		check(result);
	return result == UE_OK && needed;
}

/* With one token, there is no need to fetch the cell's headers. */
static List *
tokens_for_cell(const token_set *tokens, Datum cell, bool is_array)
{
	if (tokens->count == 1)
		return list_make1(tokens->at);

	unpacked_array values =
		is_array ? array_unpack(cell) : (unpacked_array){.values = &cell, .count = 1};
	List *found = NIL;

	for (int i = 0; i < values.count; i++)
	{
		ue_info header = datum_info(values.values[i], UE_KIND_CIPHERTEXT);
		const held_token *token = token_from(tokens, &header.key);

		if (token != NULL)
			found = list_append_unique_ptr(found, (void *) token);
	}
	return found;
}

static Datum
rotate_value(FunctionCallInfo fcinfo, int number, bool is_array, void *argument)
{
	const rotation *r = argument;
	Datum *cell = &fcinfo->args[number].value;
	Datum given = *cell;

	foreach_ptr (const held_token, token, tokens_for_cell(&r->sweeper.tokens, given, is_array))
		*cell = update_where_possible(fcinfo, token->datum, r->seed, number, is_array);

	Datum result = *cell;

	*cell = given;
	return result;
}

/* NULL if the call has several. */
static const ue_info *
lone_token(const rotation *r)
{
	return r->sweeper.tokens.count == 1 ? &r->sweeper.tokens.at->expanded->info : NULL;
}

static table_sweep *
sweep_of(const rotation *r, const encrypted_table *table)
{
	bool known;
	table_sweep *sweep = hash_search(r->sweeps, &table->oid, HASH_ENTER, &known);

	if (!known)
		*sweep = (table_sweep){table->oid};
	return sweep;
}

static void
add_due(rotation *r, const encrypted_table *table, BlockNumber first, BlockNumber end)
{
	table_sweep *sweep = sweep_of(r, table);

	sweep->is_remote = table->storage->is_remote;
	sweep->range = rows_in_blocks(first, end, r->sweeper.share);
	r->due = lappend(r->due, sweep);
}

static void
start(void *argument)
{
	rotation *r = argument;
	List *tables = list_encrypted_tables(r->sweeper.schema, r->chosen, GetActiveSnapshot());

	progress_start(&r->sweeper.progress, lone_token(r));
	if (r->is_event)
		r->event = begin_rotation(r->sweeper.schema, &lone_token(r)->old_key, &lone_token(r)->key);
	MemoryContextSwitchTo(r->count_memory);
	foreach_ptr (const encrypted_table, table, tables)
		if (table->kind == RELKIND_RELATION)
			add_due(r, table, 0, MaxBlockNumber);
}

static void
add_if_worth_sweeping(rotation *r, const table_count *count)
{
	const table_sweep *last = sweep_of(r, count->table);
	bool was_in_the_way =
		count->unknown != NULL && (count->worth_retrying || last->result.met_locks);
	BlockNumber first = was_in_the_way ? 0 : MaxBlockNumber;
	BlockNumber end = was_in_the_way ? MaxBlockNumber : 0;
	int64 pending = -last->result.n_failed_values;

	foreach_ptr (const key_count, found, count->keys)
	{
		if (token_from(&r->sweeper.tokens, &found->key) != NULL &&
			rewrite_obstacle(count->table, column_at(count->table, found->column)) == NULL)
		{
			pending += found->n_values - found->n_spent - found->n_tags_refused;
			first = Min(first, found->first_block);
			end = Max(end, found->end_block);
		}
	}
	if (last->result.error == NULL && (pending > 0 || was_in_the_way) &&
		count->table->kind == RELKIND_RELATION &&
		count->table->storage->is_worth_repeating(last, pending))
		add_due(r, count->table, first, end);
}

/* All tables are counted again: a trigger or a move between partitions puts old values anywhere. */
static void
count_remaining(void *argument)
{
	rotation *r = argument;

	MemoryContextReset(r->count_memory);
	MemoryContextSwitchTo(r->count_memory);
	r->due = NIL;
	r->counts =
		count_values(&(count_request){r->sweeper.schema, r->chosen, .tokens = &r->sweeper.tokens});
	foreach_ptr (const table_count, count, r->counts)
		add_if_worth_sweeping(r, count);
}

static void
finish(void *argument)
{
	rotation *r = argument;
	bool counts = r->sweeper.share.parts == 0;

	r->remaining = counts ? 0 : -1;
	foreach_ptr (const table_count, count, r->counts)
	{
		int64 left = report_table(&r->sweeper.tokens, count, &sweep_of(r, count->table)->result);

		r->remaining = left < 0 || r->remaining < 0 ? -1 : r->remaining + left;
	}
	progress_finish(&r->sweeper.progress,
					!counts             ? "swept"
					: r->remaining == 0 ? "finished"
										: "incomplete",
					r->remaining);
	if (!r->is_event)
		return;

	event_counts totals = count_for_history(r->counts, &lone_token(r)->key);
	event_batch one = {r->sweeper.schema};

	end_rotation(&one, r->event, &lone_token(r)->old_key,
				 (rotation_result){r->remaining == 0,
								   r->chosen.all,
								   {r->sweeper.progress.rotated, totals.n_values, r->remaining}});
	events_write(&one);
}

static void
rotate(rotation *r)
{
	transaction_run(start, r);
	for (int round = 0; round < MAX_ROUNDS && (round == 0 || r->due != NIL); round++)
	{
		if (round > 1)
			pause_for(FIRST_PAUSE_SECONDS * (1 << (round - 2)));
		r->sweeper.is_patient = round > 0;
		cluster->storage->sweep(&r->sweeper, r->due);
		if (r->sweeper.share.parts > 0)
			break;
		transaction_run(count_remaining, r);
	}
	transaction_run(finish, r);
}

/*
 * With this setting, which any role may change, a trigger finds the call's parameters in its own
 * error context.  Their text is made when they are bound, and the setting may have changed since.
 */
static void
refuse_exposed_token(const ue_info *token)
{
	const ParamListInfoData *bound = ActivePortal != NULL ? ActivePortal->portalParams : NULL;

	if (ue_has_mac_keys(token) && (log_parameter_max_length_on_error != 0 ||
								   (bound != NULL && bound->paramValuesStr != NULL)))
		ereport(ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				errmsg("a token with MAC keys needs log_parameter_max_length_on_error to be 0"),
				errdetail("Otherwise a trigger can read the token, and forge values with it."),
				errhint("Run SET log_parameter_max_length_on_error = 0, and call ue_rotate again."),
				errhidesecrets());
}

static void
read_arguments(rotation *r, FunctionCallInfo fcinfo)
{
	sweeper *s = &r->sweeper;

	require_argument(fcinfo, ARG_TOKEN, "token");
	require_argument(fcinfo, ARG_BATCH_SIZE, "batch size");
	s->schema = extension_schema(fcinfo);
	s->how = (rewriter){can_be_rotated, rotate_value, r};
	s->batch_size = PG_GETARG_INT32(ARG_BATCH_SIZE);
	s->max_rate = PG_ARGISNULL(ARG_MAX_RATE) ? 0 : PG_GETARG_FLOAT8(ARG_MAX_RATE);
	if (s->batch_size < 1 || (!PG_ARGISNULL(ARG_MAX_RATE) && !(s->max_rate >= 0.001)))
		ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				errmsg("batch_size must be at least 1, and max_rate at least 0.001"),
				errhint("Leave max_rate null for no limit."), errhidesecrets());
	/* No burst is longer than a second's worth. */
	if (s->max_rate > 0 && s->max_rate < s->batch_size)
		s->batch_size = Max(1, (int) s->max_rate);
	s->next_batch_at = GetCurrentTimestamp();
	r->chosen = chosen_tables_argument(fcinfo, ARG_TABLES);
}

typedef enum caller
{
	USER,
	UE_COMMAND,
	COORDINATOR,
	/* One of the two before, with an array of tokens. */
	EITHER_WITH_MANY
} caller;

static Datum
run_call(FunctionCallInfo fcinfo, caller from)
{
	rotation *r = palloc0(sizeof *r);
	row_share share = from == USER || PG_ARGISNULL(ARG_PART) ? (row_share){0}
															 : row_share_argument(fcinfo, ARG_PART);

	procedure_begin(fcinfo, "ue_rotate");
	read_arguments(r, fcinfo);
	r->is_event = from == USER;
	r->sweeper.share = share;
	r->sweeper.tells_client = from != USER;
	if ((from == COORDINATOR || from == EITHER_WITH_MANY) && !PG_ARGISNULL(ARG_SEED))
		r->seed = datum_bytes(PG_GETARG_DATUM(ARG_SEED));
	r->sweeps = hash_create_here("ue sweeps", sizeof(Oid), sizeof(table_sweep));
	r->count_memory =
		AllocSetContextCreate(CurrentMemoryContext, "ue counts", ALLOCSET_DEFAULT_SIZES);
	r->sweeper.progress = progress_claim(r->sweeper.schema);
	PG_TRY();
	{
		tokens_hold(&r->sweeper.tokens, PG_GETARG_DATUM(ARG_TOKEN), from == EITHER_WITH_MANY);
		foreach_token (token, &r->sweeper.tokens)
			refuse_exposed_token(&token->expanded->info);
		rotate(r);
	}
	PG_FINALLY();
	{
		tokens_release(&r->sweeper.tokens);
		advisory_unlock(r->sweeper.progress.id);
	}
	PG_END_TRY();
	SPI_finish();
	if (from == COORDINATOR)
		PG_RETURN_VOID();
	return result_row(
		fcinfo, (Datum[]){Int64GetDatum(r->sweeper.progress.rotated), Int64GetDatum(r->remaining)},
		(bool[]){false, r->remaining < 0});
}

ENTRY_POINT(uepg_rotate, run_call(fcinfo, USER));
ENTRY_POINT(uepg_rotate_part, run_call(fcinfo, UE_COMMAND));
ENTRY_POINT(uepg_rotate_shards, run_call(fcinfo, COORDINATOR));
ENTRY_POINT(uepg_rotate_many, run_call(fcinfo, EITHER_WITH_MANY));
