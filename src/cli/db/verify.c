#include <inttypes.h>

#include "io/meter.h"
#include "io/output.h"
#include "labels.h"
#include "verify.h"

/* The server gathers this many blocks' values before it sends any. */
#define BLOCKS_AT_ONCE 1024

typedef struct verification
{
	ue_decryptor *decryptor;
	const char *keyring;
	meter progress;
	int64_t checked;
	int64_t failed;
	int64_t wrong_tags;
	int64_t unchecked_tags;
	int64_t mixed_columns;
	/* Of the database at hand, and the table's name in them. */
	label_counts labels;
	const char *topmost;
	bool complete;
	bool is_published; /* in any of the databases */
} verification;

int64_t
table_blocks(database *db, const key_count *table)
{
	rows *size =
		database_run(db, QUERY("SELECT pg_catalog.pg_relation_size($1::pg_catalog.regclass), "
							   "pg_catalog.current_setting('block_size')",
							   TEXT(table->oid)));
	int64_t blocks = table->kind == 'f' ? 1 : row_number(size, 0, 0) / row_number(size, 0, 1);

	memory_free(size);
	return blocks;
}

static void
check_value(verification *v, const database *db, const key_count *table, const rows *r)
{
	ue_tag_verdict found;
	ue_tag_info tag;
	ue_result result = ue_verify_tag(&found, v->decryptor, row_bytes(r, 0, 2));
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
		report("%s: %s, column %s, ctid %s: %s\n", db->label, table->table, row_text(r, 0, 1),
			   row_text(r, 0, 0) != NULL ? row_text(r, 0, 0) : "unknown", problem);
	}
	v->failed += result != UE_OK;
	v->wrong_tags += found == UE_TAG_WRONG;
	v->unchecked_tags += found == UE_TAG_UNCHECKED;
	if (ue_inspect_tag(&tag, row_bytes(r, 0, 2)) == UE_OK)
		count_label(&v->labels, v->topmost, row_text(r, 0, 1), tag.label);
	meter_show(&v->progress, ++v->checked);
}

static void
check_blocks(verification *v, database *db, const key_count *table, int64_t first)
{
	char *from = format_text("%" PRId64, first);
	char *to = format_text("%" PRId64, first + BLOCKS_AT_ONCE);
	query q = QUERY("SELECT row_ctid::pg_catalog.text, pg_catalog.quote_ident(attribute), value "
					"FROM @.ue_values($1::pg_catalog.regclass, $2::pg_catalog.int8, "
					"$3::pg_catalog.int8) WHERE @.ue_keyring(value) == $4::pg_catalog.text",
					TEXT(table->oid), TEXT(from), TEXT(to), TEXT(v->keyring));
	bool failed = false;
	rows *r;

	database_send(db, flagged(BINARY_RESULT, q));
	(void) PQsetSingleRowMode(db->connection);
	for (; (r = database_receive(db, &failed)) != NULL; memory_free(r))
		if (r->count > 0)
			check_value(v, db, table, r);
	v->complete = v->complete && !failed;
	memory_free(from);
	memory_free(to);
}

/* The count comes from the same snapshot, so any difference is a value that was not checked. */
static void
check_table(verification *v, database *db, const key_count *table, int64_t expected)
{
	int64_t blocks = table_blocks(db, table);
	int64_t before = v->checked;

	v->topmost = topmost_table(db, table->oid);
	database_do(db, COMMAND("SAVEPOINT before_table"));
	for (int64_t first = 0;
		 first < blocks && PQtransactionStatus(db->connection) == PQTRANS_INTRANS;
		 first += BLOCKS_AT_ONCE)
		check_blocks(v, db, table, first);
	database_do(db, COMMAND("ROLLBACK TO before_table"));
	database_do(db, COMMAND("RELEASE before_table"));
	if (v->checked - before != expected)
	{
		complain("%s: could read only %" PRId64
				 " of the %s in %s\nhint: verify as a role that may read all of its rows",
				 db->label, v->checked - before, counted(expected, "value"), table->table);
		v->complete = false;
	}
}

/* With tenants that is as it should be, so it is no failure. */
static void
note_other_keyrings(const verification *v, const value_counts *s, const key_count *table)
{
	int64_t others = 0;

	for (const key_count *t = s->at; t < s->at + s->count; t++)
		if (t->keyring != NULL && !count_is_of(t, v->keyring) && strcmp(t->oid, table->oid) == 0 &&
			has_tags(&v->labels, v->topmost, t->column))
			others += t->n_values;
	if (others > 0)
		note("%s: beside the tags of keyring %s, %s has %s of other keyrings, which no lookup or "
			 "unique index matches with those.",
			 s->db->label, v->keyring, table->table, counted(others, "value"));
}

static void
check_keyring(verification *v, const value_counts *s)
{
	publication published = publication_of_keyring(s->db, v->keyring);
	int64_t in_table = 0;

	v->is_published = v->is_published || published.name != NULL;
	for (const key_count *t = s->at; t < s->at + s->count; t++)
	{
		if (count_is_unknown(t, published.owned))
		{
			complain("%s: could not look into column %s of %s", s->db->label, t->column, t->table);
			v->complete = false;
		}
		in_table += count_is_of(t, v->keyring) ? t->n_values : 0;
		if (in_table > 0 && (t + 1 == s->at + s->count || strcmp(t->oid, t[1].oid) != 0))
		{
			check_table(v, s->db, t, in_table);
			note_other_keyrings(v, s, t);
			in_table = 0;
		}
	}
}

static void
check_database(verification *v, database *db, const ue_keyset *keys)
{
	const ue_key_name *previous = NULL;
	value_counts s;

	/* One snapshot, or a row could slip by when an update moves it. */
	database_do(db, COMMAND("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"));
	if (!count_values(&s, db))
		leave(EXIT_INCOMPLETE);
	for (size_t i = 0; i < ue_keyset_count(keys); i++)
	{
		const ue_key_name *key = ue_secret_key_name(ue_keyset_at(keys, i));

		v->keyring = format_text("%s", ue_label(key).keyring);
		if (previous == NULL || !ue_same_keyring(previous, key))
			check_keyring(v, &s);
		previous = key;
	}
	database_do(db, COMMAND("ROLLBACK"));
	meter_end(&v->progress);
	v->mixed_columns += report_mixed_columns(&v->labels, db);
	v->labels = (label_counts){0};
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

verdict
verify_databases(database_list all, const keyfile *file)
{
	handles *h = handles_new();

	check(ue_decryptor_new(&h->decryptor, file->keys), NULL);

	verification v = {.decryptor = h->decryptor,
					  .progress = meter_start("values", 0, METER_TERMINAL_ONLY),
					  .complete = true};

	for (size_t i = 0; i < all.count; i++)
		check_database(&v, all.at[i], file->keys);
	meter_end(&v.progress);
	note("Checked %s: %" PRId64 " failed%s.", counted(v.checked, "value"), v.failed,
		 v.complete ? "" : ", and others could not be checked");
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
