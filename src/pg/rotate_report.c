/* What a rotation has left behind.  It is counted afresh, never inferred from what a sweep did. */
#include "rotate.h"

#include "utils/builtins.h"

#include "base/transaction.h"

typedef struct column_count
{
	int64 old_key;
	int64 spent;
	int64 other_keys;
	const char *obstacle;
} column_count;

typedef struct counting
{
	const rotation *r;
	table_task *task;
	const encrypted_table *table;
	column_count *columns;
	census result;
} counting;

typedef struct finding
{
	const char *message;
	const char *advice;
} finding;

static bool
budget_allows(const rotation *r, const found_value *value)
{
	bool needed;

	/* No update adds as much noise as this many compact ones. */
	if (value->header.updates_left > 16)
		return true;

	object_head head = datum_head(value->ciphertext);

	return ue_update_needed(&needed, r->pinned->token, head_bytes(&head)) == UE_OK;
}

static void
count_value(const found_value *value, void *argument)
{
	counting *c = argument;
	const ue_info *token = &c->r->token;
	const ue_key_name *key = &value->header.key;
	column_count *column = &c->columns[value->column - c->table->columns];

	if (!ue_same_key(key, &token->old_key))
	{
		bool superseded = !ue_same_keyring(key, &token->key) ||
						  (key->epoch <= token->key.epoch && !ue_same_key(key, &token->key));

		column->other_keys += ue_same_keyring(key, &token->old_key) && superseded;
		return;
	}
	column->old_key++;
	c->result.remaining++;
	if (!budget_allows(c->r, value))
		column->spent++;
	else if (column->obstacle == NULL)
	{
		BlockNumber block = ItemPointerGetBlockNumber(&value->row);

		if (c->result.pending++ == 0)
			c->result.pending_blocks.first = block;
		c->result.pending_blocks.end = block + 1;
	}
}

static void
add_finding(counting *c, int column, int64 count, const char *predicament, const char *advice)
{
	if (count == 0)
		return;

	MemoryContext step = MemoryContextSwitchTo(c->r->memory);
	finding *found = palloc(sizeof *found);

	found->message = psprintf("column %s of %s holds %lld %s %s",
							  quote_identifier(c->table->columns[column].name), c->table->name,
							  (long long) count, count == 1 ? "value" : "values", predicament);
	found->advice = pstrdup(advice);
	c->result.findings = lappend(c->result.findings, found);
	MemoryContextSwitchTo(step);
}

static const char *
why_still_pending(const sweep_outcome *swept)
{
	if (swept->failure != NULL)
		return psprintf("Updating the table failed: %s. %s", swept->failure, swept->remedy);
	if (swept->has_triggers && !swept->met_locks)
		return "A trigger may undo the update or copy old values: give it WHEN (NOT "
			   "ue_rotating()). Then call ue_rotate again.";
	return "Other transactions have locked the rows, or still write under the old key. Call "
		   "ue_rotate again.";
}

static void
explain_column(counting *c, int i)
{
	const column_count *column = &c->columns[i];

	add_finding(c, i, column->old_key - column->spent, "still under the old key",
				column->obstacle != NULL ? column->obstacle : why_still_pending(&c->task->swept));
	add_finding(c, i, column->spent, "whose noise budget is spent",
				"They still decrypt. Encrypt them anew with their key, as \"ue rotate\" does.");
	add_finding(
		c, i, column->other_keys, "under other keys of the old keyring",
		"This token does not apply to them. Each key needs its own, which \"ue rotate\" makes.");
}

static void
count_table(void *argument)
{
	counting *c = argument;
	encrypted_table *table = table_open_encrypted(c->r->schema, c->task->relation, AccessShareLock);

	if (table == NULL)
		return;
	c->table = table;
	c->columns = palloc0(table->n_columns * sizeof(column_count));
	for (int i = 0; i < table->n_columns; i++)
		c->columns[i].obstacle = rewrite_obstacle(table, &table->columns[i]);
	scan_values(table, ALL_BLOCKS, ALL_ROWS, count_value, c);
	for (int i = 0; i < table->n_columns; i++)
		explain_column(c, i);
	table_close_encrypted(table);
}

void
census_take(const rotation *r, table_task *task)
{
	counting c = {.r = r, .task = task, .result = {.complete = true}};
	const ErrorData *error = step_try(count_table, &c);

	if (error != NULL)
		c.result = (census){.blocked = error_is_transient(error), .failure = error_summary(error)};
	task->counted = c.result;
}

int64
census_report(const rotation *r)
{
	int64 remaining = 0;
	bool known = true;
	ListCell *cell;

	foreach (cell, r->tasks)
	{
		const table_task *task = lfirst(cell);
		ListCell *inner;

		remaining += task->counted.remaining;
		known = known && task->counted.complete;
		if (!task->counted.complete)
			ereport(
				WARNING,
				errmsg("%s may still hold values under the old key", table_name(task->relation)),
				errdetail("Counting them failed: %s", task->counted.failure),
				errhint("Call ue_rotate again once it can be read, or where it is stored."),
				errhidesecrets());
		foreach (inner, task->counted.findings)
		{
			const finding *found = lfirst(inner);

			ereport(WARNING, errmsg("%s", found->message), errhint("%s", found->advice),
					errhidesecrets());
		}
	}
	return known ? remaining : -1;
}
