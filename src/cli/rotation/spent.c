/*
 * Values that no token takes are encrypted anew here: those of another family, those that get their
 * first MAC, those whose budget is spent, and those whose tags the token cannot carry.
 */
#include <inttypes.h>
#include <stdlib.h>

#include "db/binary_array.h"
#include "db/blocks.h"
#include "rotation.h"

#define MAX_BLOCKS_AT_ONCE 4096
#define MAX_BATCH_BYTES (4 << 20)
/* The server hangs up on a message of 1 GiB. */
#define MAX_STORED_BYTES ((size_t) 1000 * 1000 * 1000)
/* After so many in a row, the table is left for the next pass. */
#define MAX_WAITS_IN_VAIN 3
#define MAX_FAILURES_NAMED 20

/* The columns of fetch_statement(). */
enum
{
	SPENT_PLACE,
	SPENT_VALUE,
	SPENT_COLUMN
};

/* A move that has such values. */
typedef struct spent_move
{
	const move *of;
	const char *condition; /* SQL: no token takes the value */
	handles *keys;
} spent_move;

typedef struct reencryption
{
	rotation_run *run;
	database *db;
	const key_count *table;
	const char *fetch;
	const char *store;
	spent_move *moves;
	size_t n_moves;
	/* The extent at hand. */
	const char *name;
	int64_t first_block;
	int64_t failures;
	int waits_in_vain;
} reencryption;

/* The values of a fetch, which has whole rows, with each one's fresh value if it has one. */
typedef struct replacements
{
	const rows *spent;
	handles **fresh;
} replacements;

/* A role's own isolation level could make the application's transactions fail. */
static rows *
try_in_transaction(database *db, query q)
{
	query steps[] = {COMMAND("BEGIN ISOLATION LEVEL READ COMMITTED"), flagged(MAY_BE_BLOCKED, q),
					 flagged(MAY_BE_BLOCKED | (q.flags & MAY_FAIL), COMMAND("COMMIT"))};
	size_t count = sizeof steps / sizeof steps[0];

	database_send_all(db, steps, count);

	rows *result = database_result_among(db, steps, count, 1);
	bool was_blocked = db->was_blocked;

	if (PQtransactionStatus(db->connection) == PQTRANS_INERROR)
		memory_free(database_try(db, COMMAND("ROLLBACK")));
	db->was_blocked = was_blocked;
	return result;
}

/* The first pass leaves the naming to the second, as the server's does. */
static void
pass_by_forgery(reencryption *job, const rows *spent, int row)
{
	job->run->reencryption_met_error = true;
	if (job->run->pass > 0 && job->failures++ < MAX_FAILURES_NAMED)
		complain("%s: could not encrypt ctid %s of %s anew, column %s: %s%s", job->db->name,
				 row_text(spent, row, SPENT_PLACE), job->name, row_text(spent, row, SPENT_COLUMN),
				 ue_error_message(), hint_for(UE_ERR_NOT_AUTHENTIC));
}

/* The fetch has chosen it by its key's id.  Otherwise any move will do, to refuse it. */
static const spent_move *
move_of(const reencryption *job, ue_bytes value)
{
	ue_info header;

	if (job->n_moves > 1 && ue_inspect(&header, UE_KIND_CIPHERTEXT, value) == UE_OK)
		for (const spent_move *m = job->moves; m < job->moves + job->n_moves; m++)
			if (memcmp(header.key.id, ue_secret_key_name(m->of->source)->id, UE_KEY_ID_BYTES) == 0)
				return m;
	return job->moves;
}

/*
 * After a value has failed to decrypt, going on with its keyring would tell a hostile writer about
 * more than one of their values.
 */
static void
make_fresh(reencryption *job, handles *fresh, const rows *spent, int row)
{
	const spent_move *m = move_of(job, row_bytes(spent, row, SPENT_VALUE));
	rotation *r = m->of->r;

	if (r->reencryption_stopped)
		return;

	ue_result result = ue_reencrypt(&fresh->buffer, m->keys->decryptor, m->keys->encryptor,
									row_bytes(spent, row, SPENT_VALUE));

	/* The value has the source's id, so under another name its header is forged. */
	if (result == UE_ERR_NOT_AUTHENTIC || result == UE_ERR_WRONG_KEY)
		pass_by_forgery(job, spent, row);
	else if (result != UE_OK)
	{
		r->reencryption_stopped = job->run->reencryption_met_error = true;
		complain("%s: stopped encrypting anew at ctid %s of %s, column %s: %s\nhint: the row may "
				 "move, so find it with \"ue verify\"; %s that value, and run this again",
				 job->db->name, row_text(spent, row, SPENT_PLACE), job->name,
				 row_text(spent, row, SPENT_COLUMN), ue_error_message(),
				 result == UE_ERR_TAG ? "find out who wrote the row; then replace or delete"
									  : "restore or delete");
	}
}

static int64_t
block_of(const reencryption *job, const rows *spent, int row)
{
	return job->first_block +
		   strtoll((const char *) row_bytes(spent, row, SPENT_PLACE).data + 1, NULL, 10);
}

/* The server replaces a value only where it still finds that very one.  -1 if it failed. */
static int64_t
try_storing(const reencryption *job, replacements all, int first, int count, bool quietly)
{
	char *first_block = format_text("%" PRId64, block_of(job, all.spent, first));
	char *end_block = format_text(
		"%" PRId64, block_of(job, all.spent, count > 0 ? first + count - 1 : first) + 1);
	text old = start_array(TYPE_BYTEA);
	text fresh = start_array(TYPE_BYTEA);

	for (int i = first; i < first + count; i++)
	{
		if (all.fresh[i]->buffer.size == 0)
			continue;
		append_element(&old, row_bytes(all.spent, i, SPENT_VALUE));
		append_element(&fresh, ue_view(all.fresh[i]->buffer));
	}

	rows *result = NULL;

	job->db->was_blocked = false;
	if (old.size + fresh.size < MAX_STORED_BYTES)
		result = try_in_transaction(
			job->db, flagged(quietly ? MAY_FAIL : 0,
							 QUERY(job->store, TEXT(job->table->oid), TEXT(first_block),
								   TEXT(end_block), text_bytes(old), text_bytes(fresh))));
	else if (!quietly)
		complain("%s: a row's old and new values together take more than 1 GB\n"
				 "hint: store them as envelopes, or in several rows",
				 job->db->name);

	int64_t replaced = result != NULL ? row_number(result, 0, 0) : -1;

	memory_free(result);
	memory_free(end_block);
	memory_free(first_block);
	text_free(&old);
	text_free(&fresh);
	return replaced;
}

/* A row that cannot be stored, as for a duplicate tag, costs only that row. */
static int64_t
store_row(reencryption *job, replacements all, int first, int count)
{
	bool is_named = job->failures < MAX_FAILURES_NAMED;
	int64_t replaced = try_storing(job, all, first, count, !is_named);

	job->waits_in_vain = job->db->was_blocked ? job->waits_in_vain + 1 : 0;
	if (replaced >= 0 || job->db->was_blocked)
		return replaced < 0 ? 0 : replaced;
	if (is_named)
		complain("%s: could not store ctid %s of %s anew", job->db->name,
				 row_text(all.spent, first, SPENT_PLACE), job->name);
	job->failures++;
	job->run->reencryption_met_error = true;
	return 0;
}

static bool
may_go_on(const reencryption *job)
{
	bool has_keyring = false;

	for (const spent_move *m = job->moves; m < job->moves + job->n_moves && !has_keyring; m++)
		has_keyring = !m->of->r->reencryption_stopped;
	return has_keyring && job->waits_in_vain < MAX_WAITS_IN_VAIN &&
		   PQstatus(job->db->connection) == CONNECTION_OK;
}

static int64_t
store_row_by_row(reencryption *job, replacements all)
{
	int64_t replaced = 0;

	/* If even an empty store fails, the table is gone, locked or no longer this role's. */
	if (try_storing(job, all, 0, 0, false) < 0)
	{
		job->run->reencryption_met_error |= !job->db->was_blocked;
		job->waits_in_vain = MAX_WAITS_IN_VAIN;
	}
	for (int first = 0, end = 0; first < all.spent->count && may_go_on(job); first = end)
	{
		while (end < all.spent->count && strcmp(row_text(all.spent, end, SPENT_PLACE),
												row_text(all.spent, first, SPENT_PLACE)) == 0)
			end++;
		replaced += store_row(job, all, first, end - first);
	}
	return replaced;
}

static int64_t
replace(reencryption *job, const rows *spent)
{
	replacements all = {spent, memory_new((size_t) spent->count * sizeof(handles *))};

	for (int i = 0; i < spent->count; i++)
		make_fresh(job, all.fresh[i] = handles_new(), spent, i);

	int64_t replaced = may_go_on(job) ? try_storing(job, all, 0, spent->count, true) : 0;

	if (replaced < 0)
		replaced = store_row_by_row(job, all);
	else
		job->waits_in_vain = 0;
	for (int i = spent->count; i-- > 0;)
		memory_free(all.fresh[i]);
	memory_free(all.fresh);
	return replaced;
}

/* On a failure the other tables can still be done, and the summary counts what is left here. */
static void
reencrypt_blocks(reencryption *job, block_walk walk)
{
	char after[sizeof "(4294967295,65535)"] = "(0,0)";

	while (may_go_on(job) && walk_next(&walk))
	{
		double started = seconds_now();
		rows *spent = try_in_transaction(
			job->db, flagged(BINARY_RESULT, QUERY(job->fetch, TEXT(job->table->oid),
												  TEXT(walk.from), TEXT(walk.to), TEXT(after))));
		int64_t replaced = 0;

		if (spent == NULL)
		{
			job->run->reencryption_met_error |= !job->db->was_blocked;
			return;
		}
		if (spent->count > 0)
		{
			replaced = replace(job, spent);
			/* The last block may hold more. */
			walk_resume_at(&walk, block_of(job, spent, spent->count - 1));
			(void) snprintf(after, sizeof after, "%s",
							row_text(spent, spent->count - 1, SPENT_PLACE));
		}
		job->run->reencrypted += replaced;
		meter_show(&job->run->progress, job->run->rotated + job->run->reencrypted);
		memory_free(spent);
		if (job->run->max_rate > 0)
			pause_until(started + (double) replaced / job->run->max_rate);
	}
}

static void
reencrypt_table(reencryption *job)
{
	const rows *extents = extents_of(job->db, job->table->oid);

	job->run->reencryption_met_error |= extents == NULL;
	for (int i = 0; extents != NULL && i < extents->count; i++)
	{
		job->name = row_text(extents, i, EXTENT_NAME);
		job->first_block = row_number(extents, i, EXTENT_FIRST);
		job->failures = 0;
		job->waits_in_vain = 0;
		reencrypt_blocks(job, walk_blocks(job->first_block, row_number(extents, i, EXTENT_END), 1,
										  MAX_BLOCKS_AT_ONCE));
	}
}

/* SQL: no token takes the value, which is under the source. */
static const char *
is_refused(const char *schema, uint32_t cost, bool takes_tagged)
{
	if (cost == UINT32_MAX)
		return "true";
	return format_text("%s.ue_updates_left(value) OPERATOR(pg_catalog.<) %u%s", schema, cost,
					   takes_tagged ? format_text(" OR %s.ue_tag(value) IS NOT NULL", schema) : "");
}

/*
 * The next batch of them, in whole rows: an array would be written again for each part of it.  No
 * burst is longer than a second's worth.
 */
static const char *
fetch_statement(const rotation_run *run, const char *schema, const char *condition)
{
	return format_text(
		"SELECT place::pg_catalog.text, value, pg_catalog.quote_ident(attribute) "
		"FROM (SELECT place, attribute, value, "
		"    pg_catalog.sum(size) OVER (ORDER BY place) "
		"        OPERATOR(pg_catalog.-) pg_catalog.sum(size) OVER (PARTITION BY place) AS before "
		"    FROM (SELECT row_ctid AS place, attribute, value, "
		"        pg_catalog.pg_column_size(value) AS size "
		"        FROM %1$s.ue_values($1::pg_catalog.regclass, "
		"            $2::pg_catalog.int8, $3::pg_catalog.int8) "
		"        WHERE row_ctid OPERATOR(pg_catalog.>) $4::pg_catalog.tid "
		"        AND (%2$s) "
		"        ORDER BY 1 FETCH FIRST %3$u ROWS WITH TIES) chosen) summed "
		"WHERE before OPERATOR(pg_catalog.<) %4$d ORDER BY summed.place",
		schema, condition,
		run->max_rate > 0 && run->max_rate < run->batch_size ? run->max_rate : run->batch_size,
		MAX_BATCH_BYTES);
}

/* One list of ids for each run of moves with the same condition, which is mostly all of them. */
static const char *
is_any_refused(const reencryption *job)
{
	text either = {0}, ids = {0};

	for (const spent_move *m = job->moves; m < job->moves + job->n_moves; m++)
	{
		array_append(&ids, m->of->from.id);
		if (m + 1 < job->moves + job->n_moves && strcmp(m->condition, m[1].condition) == 0)
			continue;
		text_append_format(&either,
						   "%s%s.ue_key_id(value) OPERATOR(pg_catalog.=) "
						   "ANY ('%s'::pg_catalog.text[]) AND (%s)",
						   either.size > 0 ? " OR " : "", job->db->schema, ids.data, m->condition);
		text_free(&ids);
	}
	return either.data;
}

/* Marks the counts that have such values. */
static void
add_move(reencryption *job, const move *m, const value_counts *s, bool *is_due)
{
	uint32_t cost = ue_update_cost(ue_secret_key_name(m->source)->suite, target_suite(m->r));
	bool takes_tagged = !ue_tags_carry_over(m->source, m->r->target_key);
	bool any = false;

	for (const key_count *t = s->at; t < s->at + s->count; t++)
		if (is_sweepable_under(t, m->from.id) && (t->updates_left < cost || takes_tagged))
			any = is_due[t - s->at] = true;
	if (!any)
		return;

	handles *keys = keyfile_handles(&m->r->file, m->r->target_key);

	if (has_option(job->run->given, OPT_AUTHENTICATE))
		ue_encryptor_vouch(keys->encryptor);
	*ARRAY_ADD(job->moves, job->n_moves) =
		(spent_move){m, is_refused(s->db->schema, cost, takes_tagged), keys};
	job->run->met_diverging_chain |= takes_tagged;
	job->run->met_key_without_token |= !has_token_from(m->r, m->source);
}

void
reencrypt_spent(rotation_run *run, const value_counts *s)
{
	bool *is_due = memory_new(s->count * sizeof *is_due);
	reencryption job = {
		.run = run,
		.db = s->db,
		.store = format_text(
			"SELECT %1$s.ue_replace_spent($1::pg_catalog.regclass, $2::pg_catalog.int8, "
			"$3::pg_catalog.int8, $4::pg_catalog.bytea[]::%1$s.ue_ciphertext[], "
			"$5::pg_catalog.bytea[]::%1$s.ue_ciphertext[])",
			s->db->schema)};

	for (const move *m = run->group.at; m < run->group.at + run->group.count; m++)
		add_move(&job, m, s, is_due);
	if (job.n_moves > 0)
		job.fetch = fetch_statement(run, s->db->schema, is_any_refused(&job));
	for (const key_count *t = s->at; t < s->at + s->count; t++)
	{
		if (!is_due[t - s->at] || (job.table != NULL && strcmp(job.table->oid, t->oid) == 0))
			continue;
		job.table = t;
		reencrypt_table(&job);
	}
	for (size_t i = 0; i < job.n_moves; i++)
		memory_free(job.moves[i].keys);
	memory_free(is_due);
}
