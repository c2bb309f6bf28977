/* Each database sends its values a chunk at a time, and whichever has some ready is served. */
#include <inttypes.h>
#include <stdlib.h>

#include "blocks.h"
#include "errands.h"
#include "findings.h"
#include "io/json.h"
#include "io/meter.h"
#include "labels.h"
#include "old_sql.h"
#include "verify.h"

/* The server gathers this many blocks' values before it sends any. */
#define BLOCKS_AT_ONCE 1024

typedef struct verification
{
	ue_decryptor *decryptor;
	keyring_list keyrings;
	int64_t *failed_in; /* each keyring */
	text wanted;        /* an array of their ids */
	meter progress;
	findings findings;
	int64_t checked;
	int64_t failed;
	int64_t laid_to_tenants; /* of those that failed */
	int64_t wrong_tags;
	int64_t unchecked_tags;
	int64_t mixed_columns;
	bool complete;
	bool is_for_folder;
} verification;

/* The values of the keyrings in one table. */
typedef struct task
{
	const key_count *table;
	int64_t expected;
} task;

/* One database's way through its tasks. */
typedef struct reader
{
	verification *of;
	const value_counts *counts;
	database *db;
	task *tasks;
	size_t n_tasks;
	label_counts labels;
	/* The task at hand, and how far it is.  It has no extents until it has begun. */
	size_t task;
	const rows *extents;
	int extent;
	block_walk walk;
	const char *topmost;
	int64_t checked;
} reader;

static int
compare_keyrings(const void *keyring, const void *listed)
{
	return strcmp(keyring, *(const char *const *) listed);
}

/* -1 if it is none of them, or NULL. */
static ptrdiff_t
index_of(const verification *v, const char *keyring)
{
	const char **found = keyring == NULL ? NULL
										 : bsearch(keyring, v->keyrings.at, v->keyrings.count,
												   sizeof(char *), compare_keyrings);

	return found != NULL ? found - v->keyrings.at : -1;
}

static bool
hides_any(const verification *v, const key_count *t)
{
	for (size_t i = 0; t->n_values < 0 && i < v->keyrings.count; i++)
		if (count_is_unknown(t, v->keyrings.at[i]))
			return true;
	return false;
}

static void
add_tasks(verification *v, reader *r)
{
	const value_counts *s = r->counts;
	int64_t in_table = 0;

	for (const key_count *t = s->at; t < s->at + s->count; t++)
	{
		if (hides_any(v, t))
		{
			complain_of_unknown(r->db, t);
			v->complete = false;
		}
		in_table += index_of(v, t->keyring) >= 0 ? t->n_values : 0;
		if (in_table > 0 && (t + 1 == s->at + s->count || strcmp(t->oid, t[1].oid) != 0))
		{
			*ARRAY_ADD(r->tasks, r->n_tasks) = (task){t, in_table};
			in_table = 0;
		}
	}
}

static const char *
cause_of(ue_result result, ue_tag_verdict tag)
{
	switch (result)
	{
		case UE_OK:
			return tag == UE_TAG_WRONG ? "wrong_tag" : "unchecked_tag";
		case UE_ERR_WRONG_KEY:
			return "missing_key";
		case UE_ERR_NOT_AUTHENTIC:
			return "not_authentic";
		default:
			return "damaged";
	}
}

static void
check_value(errand *e, const rows *row)
{
	reader *r = e->argument;
	verification *v = r->of;

	if (row->count == 0)
		return;

	ue_tag_verdict found;
	ue_tag_info tag;
	ue_result result = ue_verify_tag(&found, v->decryptor, row_bytes(row, 0, 2));
	const char *problem =
		result != UE_OK         ? ue_error_message()
		: found == UE_TAG_WRONG ? "the value decrypts, but its tag is wrong"
		: found == UE_TAG_UNCHECKED
			? "its tag is unchecked, since the value has a character that is too new "
			  "for this build of ue"
			: NULL;

	if (result == UE_ERR_MEMORY || result == UE_ERR_OPENSSL)
		check(result, NULL);
	if (problem != NULL)
		add_finding(&v->findings,
					(finding){r->db, r->topmost, row_text(row, 0, 1), cause_of(result, found)},
					row_text(r->extents, r->extent, EXTENT_NAME), row_text(row, 0, 0), problem);
	if (result != UE_OK && index_of(v, row_text(row, 0, 3)) >= 0)
		v->failed_in[index_of(v, row_text(row, 0, 3))]++;
	v->failed += result != UE_OK;
	v->wrong_tags += found == UE_TAG_WRONG;
	v->unchecked_tags += found == UE_TAG_UNCHECKED;
	if (ue_inspect_tag(&tag, row_bytes(row, 0, 2)) == UE_OK)
		count_label(&r->labels, r->topmost, row_text(row, 0, 1), tag.label);
	r->checked++;
	meter_show(&v->progress, ++v->checked);
}

static bool
start_task(reader *r)
{
	const char *oid = r->tasks[r->task].table->oid;

	r->extent = -1;
	r->walk = (block_walk){0};
	r->checked = 0;
	return database_try(r->db, COMMAND("SAVEPOINT before_table")) != NULL &&
		   (r->topmost = topmost_table(r->db, oid)) != NULL &&
		   (r->extents = extents_of(r->db, oid)) != NULL;
}

static bool
is_remote(const reader *r)
{
	return r->extents != NULL && row_flag(r->extents, 0, EXTENT_IS_REMOTE);
}

/* Returns false if the task has no further one. */
static bool
send_chunk(reader *r)
{
	const task *t = &r->tasks[r->task];

	while (!walk_next(&r->walk))
	{
		if (++r->extent == r->extents->count)
			return false;

		int64_t first = row_number(r->extents, r->extent, EXTENT_FIRST);

		/* On another node no snapshot lasts from one chunk to the next, so there is only one. */
		r->walk = is_remote(r) ? walk_blocks(first, INT64_MAX, INT64_MAX, INT64_MAX)
							   : walk_blocks(first, row_number(r->extents, r->extent, EXTENT_END),
											 BLOCKS_AT_ONCE, BLOCKS_AT_ONCE);
	}

	char *sql = format_text(
		"SELECT row_ctid::pg_catalog.text, pg_catalog.quote_ident(attribute), value, "
		"%1$s.ue_keyring(value) "
		"FROM %1$s.ue_values($1::pg_catalog.regclass, $2::pg_catalog.int8, $3::pg_catalog.int8) "
		"WHERE %1$s.ue_keyring(value) OPERATOR(pg_catalog.=) ANY ($4::pg_catalog.text[])",
		r->db->schema);

	database_send(r->db, flagged(BINARY_RESULT, QUERY(sql, TEXT(t->table->oid), TEXT(r->walk.from),
													  TEXT(r->walk.to), TEXT(r->of->wanted.data))));
	(void) PQsetSingleRowMode(r->db->connection);
	memory_free(sql);
	return true;
}

/* With tenants that is as it should be, so it is no failure. */
static void
note_other_keyrings(const reader *r, const task *done)
{
	const value_counts *s = r->counts;
	int64_t others = 0;

	for (const key_count *t = s->at; t < s->at + s->count; t++)
		if (t->keyring != NULL && index_of(r->of, t->keyring) < 0 &&
			strcmp(t->oid, done->table->oid) == 0 && has_tags(&r->labels, r->topmost, t->column))
			others += t->n_values;
	if (others > 0)
		note("%s: beside the tags of %s, %s has %s of other keyrings. Lookups and "
			 "unique indexes never match tags across keyrings.",
			 r->db->name,
			 r->of->keyrings.count == 1 ? format_text("keyring %s", r->of->keyrings.at[0])
										: "these keyrings",
			 done->table->table, counted(others, "value"));
}

/* Outside shards the count is from the same snapshot, so any difference is a value not checked. */
static void
finish_task(reader *r, bool met_error)
{
	verification *v = r->of;
	const task *t = &r->tasks[r->task++];
	bool is_lost =
		PQstatus(r->db->connection) != CONNECTION_OK ||
		database_try(r->db, SCRIPT("ROLLBACK TO before_table; RELEASE before_table")) == NULL;

	if (met_error || (!is_remote(r) && r->checked != t->expected))
	{
		complain("%s: could read only %" PRId64 " of the %s in %s\n"
				 "hint: fix the problems above, and verify as a role that may read every "
				 "row of the table",
				 r->db->name, r->checked, counted(t->expected, "value"), t->table->table);
		v->complete = false;
	}
	else if (!v->is_for_folder)
		note_other_keyrings(r, t);
	v->complete = v->complete && !is_lost;
	r->task = is_lost ? r->n_tasks : r->task;
	r->extents = NULL;
}

static bool
send_next(errand *e)
{
	reader *r = e->argument;

	while (r->task < r->n_tasks)
	{
		if (r->extents == NULL)
			e->failed = !start_task(r);
		if (!e->failed && send_chunk(r))
			return true;
		finish_task(r, e->failed);
	}
	return false;
}

static void
summarize_tags(const verification *v)
{
	if (v->wrong_tags + v->mixed_columns > 0)
		complain("lookups can miss rows: found %s and %s\n"
				 "hint: find out what wrote those values; \"ue reencrypt --search LABEL\" tags "
				 "a column anew",
				 counted(v->wrong_tags, "wrong tag"), counted(v->mixed_columns, "mixed column"));
	if (v->unchecked_tags > 0)
		warn_user("left %s unchecked\nhint: verify with a ue that has a later utf8proc",
				  counted(v->unchecked_tags, "tag"));
}

/* Returns whether the file lacks a key under which the keyring has values there. */
static bool
explain_missing_key(const keyfile *file, const char *keyring, const value_counts *s)
{
	for (const key_count *t = s->at; t < s->at + s->count; t++)
	{
		if (count_is_of(t, keyring) && lacks_key_of(file, t))
		{
			note("%s lacks key %s of epoch %" PRId64 ".\nhint: %s", file->name, t->key_id, t->epoch,
				 advice_for_missing_key(file, t->epoch));
			return true;
		}
	}
	return false;
}

typedef struct outcome
{
	verification *of;
	const value_counts *counts;
	size_t n_databases;
} outcome;

static void
fail_if_values_do(tenant *t, void *argument)
{
	const outcome *o = argument;
	int64_t failed = o->of->failed_in[index_of(o->of, t->keyring)];

	o->of->laid_to_tenants += failed;
	for (size_t i = 0; failed > 0 && i < o->n_databases; i++)
		check_key_file(&t->file, t->name, &(publication){0}, &o->counts[i]);
	if (failed > 0)
		die("%s of keyring %s failed", counted(failed, "value"), t->keyring);
}

static bool
any_is_published(keyring_list keyrings, database_list all)
{
	for (size_t i = 0; i < all.count * keyrings.count; i++)
		if (publication_of_keyring(all.at[i % all.count], keyrings.at[i / all.count]).name != NULL)
			return true;
	return false;
}

verdict
verify_databases(database_list all, const tenant_list *tenants, const keyfile *file)
{
	handles *h = keyfile_handles(file, NULL);
	keyring_list keyrings = keyfile_keyrings(file);
	reader *readers = memory_new(all.count * sizeof *readers);
	errand *errands = memory_new(all.count * sizeof *errands);

	/* One snapshot each, or a row could slip by when an update moves it. */
	for (size_t i = 0; i < all.count; i++)
		database_do(all.at[i], COMMAND("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"));

	const value_counts *counts = count_values_in(all, NULL);
	verification v = {.decryptor = h->decryptor,
					  .keyrings = keyrings,
					  .is_for_folder = tenants->folder != NULL,
					  .failed_in = memory_new(keyrings.count * sizeof(int64_t)),
					  .progress = meter_start("values", 0, METER_TERMINAL_ONLY),
					  .complete = all_are_counted(counts, all.count)};

	for (size_t k = 0; k < keyrings.count; k++)
		array_append(&v.wanted, keyrings.at[k]);
	for (size_t i = 0; i < all.count; i++)
	{
		readers[i] = (reader){.of = &v, .counts = &counts[i], .db = all.at[i]};
		errands[i] = (errand){.db = all.at[i],
							  .send_next = send_next,
							  .receive = check_value,
							  .argument = &readers[i]};
		if (!counts[i].failed)
			add_tasks(&v, &readers[i]);
	}
	run_errands(errands, all.count, NULL, NULL);
	meter_end(&v.progress);
	summary_set("failures", "");
	report_findings(&v.findings);
	summary_set("checked", json_number(v.checked));
	summary_set("failed", json_number(v.failed));
	for (size_t i = 0; i < all.count; i++)
	{
		memory_free(database_try(all.at[i], flagged(MAY_FAIL, COMMAND("ROLLBACK"))));
		v.complete = v.complete && old_survey_holds(all.at[i]);
		v.mixed_columns += report_mixed_columns(&readers[i].labels, all.at[i]);
	}
	summary_set("complete", json_flag(v.complete));
	note("Checked %s: %" PRId64 " failed%s.", counted(v.checked, "value"), v.failed,
		 v.complete ? "" : ", and others could not be checked");
	if (tenants->folder != NULL)
		tenants_try_each(tenants, fail_if_values_do, &(outcome){&v, counts, all.count});
	for (size_t i = 0; tenants->folder == NULL && v.failed > 0 && i < all.count * keyrings.count;
		 i++)
		if (explain_missing_key(file, keyrings.at[i % keyrings.count], &counts[i / keyrings.count]))
			break;
	if (v.checked == 0 && v.complete && !any_is_published(keyrings, all))
		die("the keyring in %s has neither a value nor a name here\nhint: check -d and the key "
			"file",
			file->name);
	if (v.checked == 0 && v.complete)
		warn_user("no value belongs to the keyring in %s; is it the right file?", file->name);
	summarize_tags(&v);
	memory_free(h);
	return (verdict){(v.failed == 0 || tenants->folder != NULL) && v.complete,
					 v.failed == v.laid_to_tenants && v.wrong_tags + v.mixed_columns == 0, counts};
}
