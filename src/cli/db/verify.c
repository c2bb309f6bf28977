/* Each database sends its values a chunk at a time, and whichever has some ready is served. */
#include <inttypes.h>

#include "extents.h"
#include "io/meter.h"
#include "io/output.h"
#include "labels.h"
#include "verify.h"
#include "waiting.h"

/* The server gathers this many blocks' values before it sends any. */
#define BLOCKS_AT_ONCE 1024
/* A shard has no snapshot that lasts from one chunk to the next, so it is one. */
#define ALL_BLOCKS ((int64_t) UINT32_MAX)

typedef struct verification
{
	ue_decryptor *decryptor;
	meter progress;
	int64_t checked;
	int64_t failed;
	int64_t wrong_tags;
	int64_t unchecked_tags;
	int64_t mixed_columns;
	bool complete;
	bool is_published; /* in any of the databases */
} verification;

/* The values of one keyring in one table. */
typedef struct task
{
	const key_count *table;
	const char *keyring;
	int64_t expected;
} task;

/* One database's way through its tasks. */
typedef struct reader
{
	const value_counts *counts;
	database *db;
	task *tasks;
	size_t n_tasks;
	label_counts labels;
	/* The task at hand, if it has extents, and how far it is. */
	size_t task;
	extent_list extents;
	size_t extent;
	int64_t next_block;
	const char *topmost;
	int64_t checked;
	bool met_error;
	bool is_busy;
} reader;

static void
add_tasks(verification *v, reader *r, const char *keyring)
{
	const value_counts *s = r->counts;
	publication published = publication_of_keyring(r->db, keyring);
	int64_t in_table = 0;

	v->is_published = v->is_published || published.name != NULL;
	for (const key_count *t = s->at; t < s->at + s->count; t++)
	{
		if (count_is_unknown(t, published.owned))
		{
			complain_of_unknown(r->db, t);
			v->complete = false;
		}
		in_table += count_is_of(t, keyring) ? t->n_values : 0;
		if (in_table > 0 && (t + 1 == s->at + s->count || strcmp(t->oid, t[1].oid) != 0))
		{
			*ARRAY_ADD(r->tasks, r->n_tasks) = (task){t, keyring, in_table};
			in_table = 0;
		}
	}
}

static void
check_value(verification *v, reader *r, const rows *row)
{
	ue_tag_verdict found;
	ue_tag_info tag;
	ue_result result = ue_verify_tag(&found, v->decryptor, row_bytes(row, 0, 2));
	const char *problem = result != UE_OK         ? ue_error_message()
						  : found == UE_TAG_WRONG ? "it decrypts, but its tag is wrong"
						  : found == UE_TAG_UNCHECKED
							  ? "its tag is unchecked, since it has a character that is too new"
							  : NULL;

	if (result == UE_ERR_MEMORY || result == UE_ERR_OPENSSL)
		check(result, NULL);
	if (problem != NULL)
	{
		meter_end(&v->progress);
		report("%s: %s, column %s, ctid %s: %s\n", r->db->name, r->extents.at[r->extent].name,
			   row_text(row, 0, 1), row_text(row, 0, 0) != NULL ? row_text(row, 0, 0) : "unknown",
			   problem);
	}
	v->failed += result != UE_OK;
	v->wrong_tags += found == UE_TAG_WRONG;
	v->unchecked_tags += found == UE_TAG_UNCHECKED;
	if (ue_inspect_tag(&tag, row_bytes(row, 0, 2)) == UE_OK)
		count_label(&r->labels, r->topmost, row_text(row, 0, 1), tag.label);
	r->checked++;
	meter_show(&v->progress, ++v->checked);
}

static void
start_task(reader *r)
{
	const key_count *table = r->tasks[r->task].table;

	r->met_error = database_try(r->db, COMMAND("SAVEPOINT before_table")) == NULL ||
				   (r->topmost = topmost_table(r->db, table->oid)) == NULL ||
				   (r->extents = extents_of(r->db, table)).at == NULL;
	r->extent = 0;
	r->next_block = r->met_error ? 0 : r->extents.at[0].first;
	r->checked = 0;
}

/* Returns false if the task has no further one. */
static bool
send_chunk(reader *r)
{
	const task *t = &r->tasks[r->task];

	if (r->met_error)
		return false;
	while (r->next_block >= r->extents.at[r->extent].end + t->table->is_sharded)
	{
		if (++r->extent == r->extents.count)
			return false;
		r->next_block = r->extents.at[r->extent].first;
	}

	char *from = format_text("%" PRId64, r->next_block);

	r->next_block += t->table->is_sharded ? ALL_BLOCKS : BLOCKS_AT_ONCE;

	char *to = format_text("%" PRId64, r->next_block);

	database_send(
		r->db,
		flagged(BINARY_RESULT,
				QUERY("SELECT row_ctid::pg_catalog.text, pg_catalog.quote_ident(attribute), value "
					  "FROM @.ue_values($1::pg_catalog.regclass, $2::pg_catalog.int8, "
					  "$3::pg_catalog.int8) WHERE @.ue_keyring(value) == $4::pg_catalog.text",
					  TEXT(t->table->oid), TEXT(from), TEXT(to), TEXT(t->keyring))));
	(void) PQsetSingleRowMode(r->db->connection);
	memory_free(to);
	memory_free(from);
	return true;
}

/* With tenants that is as it should be, so it is no failure. */
static void
note_other_keyrings(const reader *r, const task *done)
{
	const value_counts *s = r->counts;
	int64_t others = 0;

	for (const key_count *t = s->at; t < s->at + s->count; t++)
		if (t->keyring != NULL && !count_is_of(t, done->keyring) &&
			strcmp(t->oid, done->table->oid) == 0 && has_tags(&r->labels, r->topmost, t->column))
			others += t->n_values;
	if (others > 0)
		note("%s: beside the tags of keyring %s, %s has %s of other keyrings, which no lookup or "
			 "unique index matches with those.",
			 r->db->name, done->keyring, done->table->table, counted(others, "value"));
}

/* Outside shards the count is from the same snapshot, so any difference is a value not checked. */
static void
finish_task(verification *v, reader *r)
{
	const task *t = &r->tasks[r->task++];
	bool is_lost =
		PQstatus(r->db->connection) != CONNECTION_OK ||
		database_try(r->db, SCRIPT("ROLLBACK TO before_table; RELEASE before_table")) == NULL;

	if (r->met_error || (!t->table->is_sharded && r->checked != t->expected))
	{
		complain("%s: could read only %" PRId64 " of the %s in %s\nhint: %s", r->db->name,
				 r->checked, counted(t->expected, "value"), t->table->table,
				 is_lost || t->table->is_sharded
					 ? "deal with the above, and verify again"
					 : "verify as a role that may read all of its rows");
		v->complete = false;
	}
	else
		note_other_keyrings(r, t);
	v->complete = v->complete && !is_lost;
	r->task = is_lost ? r->n_tasks : r->task;
	if (r->task < r->n_tasks)
		start_task(r);
}

/* Takes what has arrived, and asks for more.  Returns whether it waits for the server. */
static bool
serve(verification *v, reader *r)
{
	bool is_broken = r->is_busy && !PQconsumeInput(r->db->connection);

	while (r->is_busy && (is_broken || !PQisBusy(r->db->connection)))
	{
		rows *row = database_receive(r->db, &r->met_error);

		r->is_busy = row != NULL;
		if (row != NULL && row->count > 0)
			check_value(v, r, row);
		memory_free(row);
	}
	while (!r->is_busy && r->task < r->n_tasks)
		if (!(r->is_busy = send_chunk(r)))
			finish_task(v, r);
	return r->is_busy;
}

static void
read_all(verification *v, reader *readers, size_t count)
{
	database **busy = memory_new(count * sizeof(database *));

	for (size_t n_busy = 1; n_busy > 0; wait_for_any(busy, n_busy))
	{
		n_busy = 0;
		for (reader *r = readers; r < readers + count; r++)
			if (serve(v, r))
				busy[n_busy++] = r->db;
	}
}

static reader
reader_of(verification *v, const value_counts *counts, keyring_list keyrings)
{
	reader r = {.counts = counts, .db = counts->db};

	for (size_t i = 0; !counts->failed && i < keyrings.count; i++)
		add_tasks(v, &r, keyrings.at[i]);
	if (r.n_tasks > 0)
		start_task(&r);
	return r;
}

static void
summarize_tags(const verification *v)
{
	if (v->wrong_tags + v->mixed_columns > 0)
		complain("lookups can miss rows: found %s and %s\nhint: find out what wrote them; \"ue "
				 "reencrypt --search LABEL\" tags a column anew",
				 counted(v->wrong_tags, "wrong tag"), counted(v->mixed_columns, "mixed column"));
	if (v->unchecked_tags > 0)
		warn_user("left %s unchecked\nhint: verify with a ue that has a later utf8proc",
				  counted(v->unchecked_tags, "tag"));
}

/* Returns NULL if the file has every key under which its keyrings have values there. */
static const key_count *
first_without_key(const value_counts *s, const keyfile *file, keyring_list keyrings)
{
	for (size_t i = 0; i < keyrings.count; i++)
		for (const key_count *t = s->at; t < s->at + s->count; t++)
			if (count_is_of(t, keyrings.at[i]) && keyfile_find(file, t->key_id) == NULL)
				return t;
	return NULL;
}

static void
explain_missing_key(const keyfile *file, keyring_list keyrings, const value_counts *counts,
					size_t n)
{
	const key_count *t = NULL;

	for (size_t i = 0; i < n && t == NULL; i++)
		t = first_without_key(&counts[i], file, keyrings);
	if (t != NULL)
		note("%s lacks key %s of epoch %" PRId64 ".\nhint: %s", file->name, t->key_id, t->epoch,
			 advice_for_missing_key(file, t->epoch));
}

verdict
verify_databases(database_list all, const keyfile *file)
{
	handles *h = handles_new();
	keyring_list keyrings = keyfile_keyrings(file);
	reader *readers = memory_new(all.count * sizeof *readers);

	check(ue_decryptor_new(&h->decryptor, file->keys), NULL);
	/* One snapshot each, or a row could slip by when an update moves it. */
	for (size_t i = 0; i < all.count; i++)
		database_do(all.at[i], COMMAND("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"));

	const value_counts *counts = count_values_in(all);
	verification v = {.decryptor = h->decryptor,
					  .progress = meter_start("values", 0, METER_TERMINAL_ONLY),
					  .complete = all_are_counted(counts, all.count)};

	for (size_t i = 0; i < all.count; i++)
		readers[i] = reader_of(&v, &counts[i], keyrings);
	read_all(&v, readers, all.count);
	meter_end(&v.progress);
	for (size_t i = 0; i < all.count; i++)
	{
		memory_free(database_try(all.at[i], flagged(MAY_FAIL, COMMAND("ROLLBACK"))));
		v.mixed_columns += report_mixed_columns(&readers[i].labels, all.at[i]);
	}
	note("Checked %s: %" PRId64 " failed%s.", counted(v.checked, "value"), v.failed,
		 v.complete ? "" : ", and others could not be checked");
	if (v.failed > 0)
		explain_missing_key(file, keyrings, counts, all.count);
	if (v.checked == 0 && v.complete && !v.is_published)
		die("the keyring in %s has neither a value nor a name here\nhint: check -d and the key "
			"file",
			file->name);
	if (v.checked == 0 && v.complete)
		warn_user("no value belongs to the keyring in %s; is it the right file?", file->name);
	summarize_tags(&v);
	memory_free(h);
	return (verdict){v.failed == 0 && v.complete, v.wrong_tags + v.mixed_columns == 0};
}
