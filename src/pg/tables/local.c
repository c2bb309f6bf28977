#include "local.h"

#include "access/xact.h"

#include "access.h"
#include "base/execute.h"
#include "catalog/timescale.h"
#include "count.h"
#include "replace.h"
#include "sweep.h"

static void
count_value(const stored_value *value, void *argument)
{
	tally *t = argument;
	const token_set *tokens = t->request->tokens;
	bool has_place = ItemPointerIsValid(value->place);
	BlockNumber block = ItemPointerGetBlockNumberNoCheck(value->place);
	ue_info header;
	bool needed;

	check(ue_inspect(&header, UE_KIND_CIPHERTEXT, value->head));

	const held_token *token = tokens != NULL ? token_from(tokens, &header.key) : NULL;
	ue_result refusal =
		token != NULL ? ue_update_needed(&needed, token->expanded->token, value->head) : UE_OK;
	bool is_envelope = header.mode == UE_MODE_ENVELOPE;

	tally_add(t, &(key_count){
					 value->column, header.key, .n_values = 1, .n_spent = refusal == UE_ERR_BUDGET,
					 .n_tags_refused = refusal == UE_ERR_TAG, .n_envelopes = is_envelope,
					 .n_rotated_envelopes = is_envelope && ue_is_rotated(&header),
					 .updates_left = header.updates_left, .first_block = has_place ? block : 0,
					 .end_block = has_place ? block + 1 : MaxBlockNumber});
}

static bool
count_here(const encrypted_table *table, tally *t)
{
	row_range all_rows = rows_in_blocks(0, MaxBlockNumber, t->request->share);

	all_rows.in_any_order = true;
	read_values(table, all_rows, t->snapshot, count_value, t);
	return true;
}

/* A foreign table has one block, and is read whole. */
static List *
extents_here(const encrypted_table *table)
{
	extent *whole = palloc(sizeof *whole);

	*whole =
		(extent){table->name, {0, table->kind == RELKIND_FOREIGN_TABLE ? 1 : blocks_in(table)}};
	return list_make1(whole);
}

static Snapshot
snapshot_for(const encrypted_table *table)
{
	Snapshot snapshot = RegisterSnapshot(current_snapshot());

	if (snapshot_can_read(snapshot, table))
		return snapshot;
	UnregisterSnapshot(snapshot);
	if (IsolationUsesXactSnapshot())
		ereport(ERROR, errcode(ERRCODE_T_R_SERIALIZATION_FAILURE),
				errmsg("%s was created or rewritten after the snapshot was taken", table->name),
				errhint("Try again in a new transaction."));
	return RegisterSnapshot(GetTransactionSnapshot());
}

static void
read_here(const encrypted_table *table, block_range blocks, value_receiver receive, void *argument)
{
	Snapshot snapshot = snapshot_for(table);

	if (table->ancestors != NIL &&
		list_member_oid(timescale_compressed_chunks(snapshot), table->oid))
		refuse_to_read(table, COMPRESSED_CHUNK);
	read_values(table, rows_in_blocks(blocks.first, blocks.end, (row_share){0}), snapshot, receive,
				argument);
	if (!snapshot_can_read(snapshot, table))
		fail_for_change(table->name);
	UnregisterSnapshot(snapshot);
}

static void
sweep_here(sweeper *s, const List *due)
{
	foreach_ptr (table_sweep, sweep, due)
		sweep_table(s, sweep);
}

/* A trigger that undoes each update, or copies each old value, would go on doing so. */
static bool
has_not_stalled(const table_sweep *sweep, int64 pending)
{
	const sweep_result *last = &sweep->result;

	return !last->has_triggers || last->met_locks || last->values_tried == 0 ||
		   pending < last->values_tried;
}

const storage stored_here = {false,          count_here, extents_here,   read_here,
							 replace_values, sweep_here, has_not_stalled};
