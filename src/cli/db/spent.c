/* Values whose noise budget is spent are decrypted here and encrypted anew. */
#include <inttypes.h>
#include <stdlib.h>

#include "rotation.h"
#include "verify.h"

#define MAX_BLOCKS_AT_ONCE 4096
#define MAX_REPEATS 1000

typedef struct reencryption
{
	rotation *r;
	database *db;
	const key_count *table;
	const char *source_id;
	const char *threshold;
	handles *keys;
} reencryption;

static void
append_element(text *array, const void *element, size_t size)
{
	text_append_string(array, array->size == 0 ? "{" : ",");
	text_append(array, element, size);
}

/* Going on after a failure would tell a hostile writer about more than one of their values. */
static bool
append_fresh(const reencryption *job, text *array, const rows *spent, int row)
{
	handles *old = handles_new();
	handles *fresh = handles_new();
	handles *line = handles_new();
	ue_result result = ue_from_text(&old->buffer, UE_KIND_CIPHERTEXT, row_bytes(spent, row, 1));

	if (result == UE_OK)
		result = ue_reencrypt(&fresh->buffer, job->keys->decryptor, job->keys->encryptor,
							  ue_view(old->buffer));
	if (result == UE_OK)
		result = ue_to_text(&line->buffer, ue_view(fresh->buffer));
	if (result == UE_OK)
		append_element(array, line->buffer.data, line->buffer.size);
	else
		complain("%s: stopped encrypting anew at ctid %s of %s: %s\nhint: restore or delete that "
				 "value, and run this again",
				 job->db->label, row_text(spent, row, 0), job->table->table, ue_error_message());
	memory_free(line);
	memory_free(fresh);
	memory_free(old);
	return result == UE_OK;
}

static int64_t
block_of(const rows *spent, int row)
{
	return strtoll((const char *) row_bytes(spent, row, 0).data + 1, NULL, 10);
}

/* The server replaces a value only where it still finds that very one.  -1 if it failed. */
static int64_t
replace(const reencryption *job, const rows *spent)
{
	text old = {0};
	text fresh = {0};
	int64_t replaced = 0;

	for (int i = 0; i < spent->count && !job->r->reencryption_stopped; i++)
	{
		append_element(&old, row_bytes(spent, i, 1).data, row_bytes(spent, i, 1).size);
		job->r->reencryption_stopped = !append_fresh(job, &fresh, spent, i);
	}
	text_append_string(&old, "}");
	text_append_string(&fresh, "}");
	if (!job->r->reencryption_stopped)
	{
		char *first = format_text("%" PRId64, block_of(spent, 0));
		char *end = format_text("%" PRId64, block_of(spent, spent->count - 1) + 1);
		rows *result = database_try(
			job->db,
			QUERY("SELECT @.ue_replace_spent($1::pg_catalog.regclass, $2::pg_catalog.int8, "
				  "$3::pg_catalog.int8, $4::@.ue_ciphertext[], $5::@.ue_ciphertext[])",
				  TEXT(job->table->oid), TEXT(first), TEXT(end), TEXT(old.data), TEXT(fresh.data)));

		replaced = result != NULL ? row_number(result, 0, 0) : -1;
		memory_free(result);
		memory_free(end);
		memory_free(first);
	}
	text_free(&old);
	text_free(&fresh);
	return replaced;
}

/* The first megabyte or so of them; NULL if they cannot be read. */
static rows *
fetch_spent(const reencryption *job, int64_t first, int64_t end)
{
	char *from = format_text("%" PRId64, first);
	char *to = format_text("%" PRId64, end);
	rows *spent = database_try(
		job->db,
		QUERY("SELECT row_ctid, value FROM (SELECT row_ctid, value, "
			  "pg_catalog.sum(pg_catalog.pg_column_size(value)) "
			  "OVER (ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) AS bytes_before "
			  "FROM @.ue_values($1::pg_catalog.regclass, $2::pg_catalog.int8, $3::pg_catalog.int8) "
			  "WHERE @.ue_key_id(value) == $4::pg_catalog.text AND @.ue_updates_left(value) "
			  "OPERATOR(pg_catalog.<=) $5::pg_catalog.int4) spent "
			  "WHERE COALESCE(bytes_before, 0) OPERATOR(pg_catalog.<) 1000000",
			  TEXT(job->table->oid), TEXT(from), TEXT(to), TEXT(job->source_id),
			  TEXT(job->threshold)));

	memory_free(to);
	memory_free(from);
	return spent;
}

/* The window of blocks widens over stretches with nothing spent, and narrows where there is. */
static void
reencrypt_table(const reencryption *job)
{
	int64_t blocks = table_blocks(job->db, job->table);
	int64_t window = 1;
	int64_t repeats = 0;

	for (int64_t first = 0; first < blocks && !job->r->reencryption_stopped;)
	{
		rows *spent = fetch_spent(job, first, first + window);

		if (spent == NULL)
			return;

		int64_t replaced = spent->count > 0 ? replace(job, spent) : 0;
		int64_t last = spent->count > 0 ? block_of(spent, spent->count - 1) : first + window - 1;

		/* The other tables can still be done, and the summary counts what is left here. */
		if (replaced < 0)
			return;
		/* The last block may hold more, but a trigger could refill it for ever. */
		repeats = last == first ? repeats + 1 : 0;
		window =
			spent->count > 0 ? last - first + 1 : window * (window < MAX_BLOCKS_AT_ONCE ? 2 : 1);
		first = replaced > 0 && repeats < MAX_REPEATS ? last : last + 1;
		job->r->reencrypted += replaced;
		meter_show(&job->r->progress, job->r->rotated + job->r->reencrypted);
		memory_free(spent);
	}
}

void
reencrypt_spent(rotation *r, rotated_database *s, const ue_secret_key *source)
{
	ue_key_label label = ue_label(ue_secret_key_name(source));
	/* A token to another suite can add more noise than the one that updates_left counts with. */
	int threshold = ue_secret_key_name(source)->suite != ue_secret_key_name(r->target_key)->suite;
	reencryption job = {r, s->found.db, NULL, label.id, threshold == 0 ? "0" : "1", handles_new()};

	for (const key_count *t = s->found.at; t < s->found.at + s->found.count; t++)
	{
		if (t->key_id == NULL || strcmp(t->key_id, label.id) != 0 || t->updates_left > threshold ||
			!is_sweepable(t) || (job.table != NULL && strcmp(job.table->oid, t->oid) == 0))
			continue;
		if (job.table == NULL)
		{
			check(ue_pubkey(&job.keys->buffer, r->target_key), r->file.name);
			handles_make_encryptor(job.keys);
			check(ue_decryptor_new(&job.keys->decryptor, r->file.keys), NULL);
		}
		job.table = t;
		reencrypt_table(&job);
	}
	memory_free(job.keys);
}
