#include "rotate_report.h"

#include "miscadmin.h"
#include "utils/builtins.h"

#include "tables/access.h"

static void
warn_of_failed_rows(const encrypted_table *table, const sweep_result *swept)
{
	foreach_ptr (const failed_row, row, swept->failed_rows)
		ereport(WARNING, errmsg("could not rotate %s", row_name(&row->place, table->name)),
				errdetail("Updating it failed: %s", row->error), errhidesecrets());
	if (swept->n_failed_rows > list_length(swept->failed_rows))
		ereport(WARNING,
				errmsg("could not rotate %lld more rows of %s",
					   (long long) swept->n_failed_rows - list_length(swept->failed_rows),
					   table->name),
				errhidesecrets());
}

static const char *
why_still_pending(const encrypted_table *table, const sweep_result *swept)
{
	const char *remedy =
		swept->met_denial && table->owner != GetUserId()
			? "Another role's table is updated with restrictions: let its owner call ue_rotate."
			: "Mend that, and call ue_rotate again.";

	if (table->storage->is_remote)
		return "See any warnings from its nodes above, and call ue_rotate again.";
	if (swept->error != NULL)
		return psprintf("Updating the table failed: %s %s", swept->error, remedy);
	if (swept->n_failed_rows > 0)
		return psprintf("Updating the rows named above failed. %s", remedy);
	if (swept->has_triggers && !swept->met_locks)
		return "A trigger may undo the update or copy old values: give it WHEN (NOT "
			   "ue_rotating()). Then call ue_rotate again.";
	return "Other transactions have locked the rows, or still write under the old key. Call "
		   "ue_rotate again.";
}

static void
warn_of_values(const encrypted_table *table, int column, int64 count, const char *predicament,
			   const char *advice)
{
	if (count > 0)
		ereport(WARNING,
				errmsg("column %s of %s holds %lld %s %s",
					   quote_identifier(column_at(table, column)->name), table->name,
					   (long long) count, count == 1 ? "value" : "values", predicament),
				errhint("%s", advice), errhidesecrets());
}

static bool
needs_another_token(const token_set *tokens, const ue_key_name *key)
{
	foreach_token (held, tokens)
	{
		const ue_info *token = &held->expanded->info;

		if (ue_same_keyring(key, &token->old_key) && !ue_same_key(key, &token->key) &&
			(!ue_same_keyring(key, &token->key) || key->epoch <= token->key.epoch))
			return true;
	}
	return false;
}

/* Returns how many of its values are under an old key. */
static int64
report_column(const token_set *tokens, const table_count *count, int column,
			  const sweep_result *swept)
{
	const char *obstacle = rewrite_obstacle(count->table, column_at(count->table, column));
	key_count old = {0};
	int64 others = 0;

	foreach_ptr (const key_count, found, count->keys)
	{
		if (found->column != column)
			continue;
		if (token_from(tokens, &found->key) != NULL)
		{
			old.n_values += found->n_values;
			old.n_spent += found->n_spent;
			old.n_tags_refused += found->n_tags_refused;
		}
		else if (needs_another_token(tokens, &found->key))
			others += found->n_values;
	}
	warn_of_values(count->table, column, old.n_values - old.n_spent - old.n_tags_refused,
				   "still under the old key",
				   obstacle != NULL ? obstacle : why_still_pending(count->table, swept));
	warn_of_values(count->table, column, old.n_spent, "whose noise budget is spent",
				   "The values still decrypt. Encrypt them anew with their key, as \"ue "
				   "rotate\" does.");
	warn_of_values(
		count->table, column, old.n_tags_refused, "with a tag that this token cannot carry",
		tokens->at->expanded->info.token_type == UE_TOKEN_PUBLIC
			? "Remove the tags with ue_untag(), and call ue_rotate again."
			: "The values still decrypt. Encrypt them anew with their key, as \"ue rotate\" "
			  "does.");
	warn_of_values(
		count->table, column, others, "under other keys of the old keyring",
		"This token does not apply to those values. Each key needs its own token, which \"ue "
		"rotate\" makes.");
	return old.n_values;
}

/* Returns whether the caller has been shown all of the table's values under the old keys. */
static bool
warn_if_unknown(const table_count *count, const token_set *tokens)
{
	bool is_closed = false;

	foreach_token (token, tokens)
		is_closed = is_closed || !count_shows_keyring(count, &token->expanded->info.old_key);
	if (count->unknown == NULL && !is_closed)
		return true;
	ereport(WARNING, errmsg("%s may still hold values under the old key", count->table->name),
			count->unknown != NULL
				? errdetail("Counting them failed: %s", count->unknown)
				: errdetail("This role may not read the table, and owns no name of the keyring."),
			count->unknown != NULL
				? errhint("Call ue_rotate again once the table can be read, or on the server "
						  "that stores it.")
				: errhint("Rotate it as role \"%s\", or list the tables to rotate.",
						  owner_name(count->table)),
			errhidesecrets());
	return false;
}

int64
report_table(const token_set *tokens, const table_count *count, const sweep_result *swept)
{
	int64 remaining = 0;

	warn_of_failed_rows(count->table, swept);

	bool is_known = warn_if_unknown(count, tokens);

	for (int i = 0; count->unknown == NULL && i < list_length(count->table->columns); i++)
		remaining += report_column(tokens, count, i, swept);
	return is_known ? remaining : -1;
}
