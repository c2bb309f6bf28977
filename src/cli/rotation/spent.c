/* Values whose budget is spent, or whose tags no token carries, are encrypted anew here. */
#include <inttypes.h>
#include <stdlib.h>

#include "db/blocks.h"
#include "rotation.h"

#define MAX_BLOCKS_AT_ONCE 4096
#define MAX_REPEATS 1000
#define MAX_FAILURES_NAMED 20

typedef struct reencryption
{
	rotation *r;
	database *db;
	const key_count *table;
	const char *fetch;
	const char *store;
	handles *keys;
	/* The extent at hand. */
	const char *name;
	int64_t first_block;
	int64_t failures;
	text failed_places;
} reencryption;

/* Rows of a fetch, with the text of each one's fresh value. */
typedef struct replacements
{
	const rows *spent;
	handles **fresh;
} replacements;

/* Going on after a failure would tell a hostile writer about more than one of their values. */
static bool
make_fresh(const reencryption *job, handles *line, const rows *spent, int row)
{
	handles *old = handles_new();
	handles *fresh = handles_new();
	ue_result result = ue_from_text(&old->buffer, UE_KIND_CIPHERTEXT, row_bytes(spent, row, 1));

	if (result == UE_OK)
		result = ue_reencrypt(&fresh->buffer, job->keys->decryptor, job->keys->encryptor,
							  ue_view(old->buffer));
	if (result == UE_OK)
		result = ue_to_text(&line->buffer, ue_view(fresh->buffer));
	if (result != UE_OK)
		complain("%s: stopped encrypting anew at ctid %s of %s: %s\nhint: %s that value, and run "
				 "this again",
				 job->db->name, row_text(spent, row, 0), job->name, ue_error_message(),
				 result == UE_ERR_TAG ? "find out who wrote the row; then replace or delete"
									  : "restore or delete");
	memory_free(fresh);
	memory_free(old);
	return result == UE_OK;
}

static int64_t
block_of(const reencryption *job, const rows *spent, int row)
{
	return job->first_block + strtoll((const char *) row_bytes(spent, row, 0).data + 1, NULL, 10);
}

/* The server replaces a value only where it still finds that very one.  -1 if it failed. */
static int64_t
try_storing(const reencryption *job, replacements all, int first, int count, bool quietly)
{
	char *first_block = format_text("%" PRId64, block_of(job, all.spent, first));
	char *end_block = format_text("%" PRId64, block_of(job, all.spent, first + count - 1) + 1);
	text old = {0};
	text fresh = {0};

	for (int i = first; i < first + count; i++)
	{
		array_append(&old, row_text(all.spent, i, 1));
		array_append(&fresh, (const char *) all.fresh[i]->buffer.data);
	}

	rows *result =
		database_try(job->db, flagged(quietly ? MAY_FAIL : 0,
									  QUERY(job->store, TEXT(job->table->oid), TEXT(first_block),
											TEXT(end_block), TEXT(old.data), TEXT(fresh.data))));
	int64_t replaced = result != NULL ? row_number(result, 0, 0) : -1;

	memory_free(result);
	memory_free(end_block);
	memory_free(first_block);
	text_free(&old);
	text_free(&fresh);
	return replaced;
}

/* A row that cannot be stored, as for a duplicate tag, costs only that row, and is named once. */
static int64_t
store_one(reencryption *job, replacements all, int row)
{
	const char *place = row_text(all.spent, row, 0);
	bool is_named = job->failures < MAX_FAILURES_NAMED &&
					(job->failures == 0 || strstr(job->failed_places.data, place) == NULL);
	int64_t replaced = try_storing(job, all, row, 1, !is_named);

	if (replaced < 0 && is_named)
	{
		complain("%s: could not store ctid %s of %s anew", job->db->name, place, job->name);
		text_append_string(&job->failed_places, place);
		job->failures++;
	}
	return replaced < 0 ? 0 : replaced;
}

/* -1 if there is no use in going on with the table. */
static int64_t
replace(reencryption *job, const rows *spent)
{
	replacements all = {spent, memory_new((size_t) spent->count * sizeof(handles *))};
	int64_t replaced = -1;

	for (int i = 0; i < spent->count && !job->r->reencryption_stopped; i++)
		job->r->reencryption_stopped = !make_fresh(job, all.fresh[i] = handles_new(), spent, i);
	if (!job->r->reencryption_stopped)
		replaced = try_storing(job, all, 0, spent->count, true);
	if (!job->r->reencryption_stopped && replaced < 0)
	{
		replaced = 0;
		for (int i = 0; i < spent->count && PQstatus(job->db->connection) == CONNECTION_OK; i++)
			replaced += store_one(job, all, i);
		if (PQstatus(job->db->connection) != CONNECTION_OK)
			replaced = -1;
	}
	for (int i = spent->count; i-- > 0;)
		memory_free(all.fresh[i]);
	memory_free(all.fresh);
	return replaced;
}

/* On a failure the other tables can still be done, and the summary counts what is left here. */
static void
reencrypt_blocks(reencryption *job, block_walk walk)
{
	int64_t repeats = 0;

	while (!job->r->reencryption_stopped && walk_next(&walk))
	{
		rows *spent = database_try(
			job->db, QUERY(job->fetch, TEXT(job->table->oid), TEXT(walk.from), TEXT(walk.to)));
		int64_t replaced = spent == NULL ? -1 : spent->count > 0 ? replace(job, spent) : 0;

		if (replaced < 0)
			return;
		if (spent->count > 0)
		{
			int64_t last = block_of(job, spent, spent->count - 1);

			/* The last block may hold more, but a trigger could refill it for ever. */
			repeats = last == walk.first ? repeats + 1 : 0;
			walk_resume_at(&walk, replaced > 0 && repeats < MAX_REPEATS ? last : last + 1);
		}
		job->r->reencrypted += replaced;
		meter_show(&job->r->progress, job->r->rotated + job->r->reencrypted);
		memory_free(spent);
	}
}

static void
reencrypt_table(reencryption *job)
{
	const rows *extents = extents_of(job->db, job->table->oid);

	for (int i = 0; extents != NULL && i < extents->count; i++)
	{
		job->name = row_text(extents, i, EXTENT_NAME);
		job->first_block = row_number(extents, i, EXTENT_FIRST);
		job->failures = 0;
		text_clear(&job->failed_places);
		reencrypt_blocks(job, walk_blocks(job->first_block, row_number(extents, i, EXTENT_END), 1,
										  MAX_BLOCKS_AT_ONCE));
	}
}

/* The first megabyte or so of them. */
static const char *
fetch_statement(const char *schema, const char *source_id, uint32_t cost, bool takes_tagged)
{
	return format_text(
		"SELECT row_ctid, value FROM (SELECT row_ctid, value, "
		"    pg_catalog.sum(pg_catalog.pg_column_size(value)) "
		"        OVER (ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) AS bytes_before "
		"    FROM %1$s.ue_values($1::pg_catalog.regclass, "
		"        $2::pg_catalog.int8, $3::pg_catalog.int8) "
		"    WHERE %1$s.ue_key_id(value) OPERATOR(pg_catalog.=) '%2$s' "
		"    AND (%1$s.ue_updates_left(value) OPERATOR(pg_catalog.<) %3$u%4$s)) spent "
		"WHERE COALESCE(bytes_before, 0) OPERATOR(pg_catalog.<) 1000000",
		schema, source_id, cost,
		takes_tagged ? format_text(" OR %s.ue_tag(value) IS NOT NULL", schema) : "");
}

void
reencrypt_spent(rotation *r, const value_counts *s, const ue_secret_key *source)
{
	ue_key_text printed = ue_key_to_text(ue_secret_key_name(source));
	uint32_t cost =
		ue_update_cost(ue_secret_key_name(source)->suite, ue_secret_key_name(r->target_key)->suite);
	bool takes_tagged = !ue_tags_carry_over(source, r->target_key);
	reencryption job = {
		.r = r,
		.db = s->db,
		.fetch = fetch_statement(s->db->schema, printed.id, cost, takes_tagged),
		.store = format_text(
			"SELECT %1$s.ue_replace_spent($1::pg_catalog.regclass, $2::pg_catalog.int8, "
			"$3::pg_catalog.int8, $4::%1$s.ue_ciphertext[], $5::%1$s.ue_ciphertext[])",
			s->db->schema)};

	for (const key_count *t = s->at; t < s->at + s->count; t++)
	{
		if (!is_sweepable_under(t, printed.id) || (t->updates_left >= cost && !takes_tagged) ||
			(job.table != NULL && strcmp(job.table->oid, t->oid) == 0))
			continue;
		if (job.keys == NULL)
			job.keys = keyfile_handles(&r->file, r->target_key);
		job.table = t;
		r->met_diverging_chain = r->met_diverging_chain || takes_tagged;
		reencrypt_table(&job);
	}
	memory_free(job.keys);
}
