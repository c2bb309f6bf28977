#include <inttypes.h>
#include <string.h>

#include "contexts.h"
#include "findings.h"
#include "premises.h"
#include "column_record.h"

/* A value that fails in any other way has been reported, or is another keyring's. */
static bool
is_misplaced(const table *t, const column *c, const rows *row, const column_record *r,
			 handles *keys, findings *found)
{
	ue_bytes context =
		r->context.name != NULL ? row_bytes(row, 0, 3) : string_bytes(r->fixed_context);
	ue_result result = ue_decrypt(&keys->buffer, keys->decryptor, row_bytes(row, 0, 2), context);

	ue_buffer_free(&keys->buffer);
	if (result == UE_ERR_MEMORY || result == UE_ERR_OPENSSL)
		check(result, NULL);
	if (result == UE_ERR_WRONG_CONTEXT)
	{
		char *problem = format_text("the value is bound to another context than its %s%s",
									r->context.name != NULL ? "row's " : "column's",
									r->context.name != NULL ? r->context.quoted : "");

		add_finding(found, (finding){t->db, t->name, c->quoted, "wrong_context"},
					row_text(row, 0, 0), row_text(row, 0, 1), problem);
		memory_free(problem);
	}
	return result == UE_ERR_WRONG_CONTEXT;
}

static bool
verify_column(const table *t, const char *number, const char *constraint, handles *keys)
{
	column c = require_column_number(t, number);
	column_record r = read_record(t, &c, RECORD_PREFIX);
	premises p = {.table = *t};
	int64_t checked = 0;
	int64_t misplaced = 0;
	findings found = {0};
	bool failed = false;

	rely_on_column(&p, &c);
	rely_on_column(&p, &r.context);
	if (!c.is_ciphertext || !r.exists)
		return true;
	begin_reading_rows(
		&p, flagged(BINARY_RESULT,
					COMMAND(format_text(
						"SELECT tableoid::regclass::text, ctid::text, %1$s::bytea, %2$s "
						"FROM %3$s WHERE %1$s IS NOT NULL",
						c.quoted, r.context.name != NULL ? text_form_of(r.context.quoted) : "NULL",
						t->name))));
	for (rows *row; (row = database_receive(t->db, &failed)) != NULL; memory_free(row))
	{
		checked += row->count;
		misplaced += row->count > 0 && is_misplaced(t, &c, row, &r, keys, &found);
	}
	report_findings(&found);
	end_reading_rows(&p, failed);
	if (failed)
		complain("%s: could not check the contexts in column %s of %s\nhint: verify as a role that "
				 "may read the column and its context in every row",
				 t->db->name, c.quoted, t->name);
	else
		note("Checked the contexts of %s in column %s of %s: %" PRId64 " wrong.",
			 counted(checked, "value"), c.quoted, t->name, misplaced);
	if (misplaced > 0)
		note("hint: find out what moved those values, or changed their rows; if the column has got "
			 "another context on purpose, run: ALTER TABLE %s DROP CONSTRAINT %s",
			 t->name, constraint);
	/* A job that was given no context has made no promise about later writers. */
	return !failed && (misplaced == 0 || (r.context.name == NULL && r.fixed_context[0] == 0));
}

/* Tables of other keyrings may well be closed to this role. */
static bool
has_values_of(const table *t, const keyfile *file, const value_counts *counts)
{
	const rows *tree = database_read(t->db, QUERY(WITH_TREE "SELECT oid FROM tree", TEXT(t->oid)));

	for (const key_count *k = counts->at; k < counts->at + counts->count; k++)
		for (int i = 0; k->key_id != NULL && i < tree->count; i++)
			if (strcmp(k->oid, row_text(tree, i, 0)) == 0 && keyfile_find(file, k->key_id) != NULL)
				return true;
	return false;
}

bool
verify_contexts(const value_counts *counts, const keyfile *file)
{
	database *db = counts->db;
	const rows *records = database_read(
		db,
		COMMAND("SELECT conrelid, conrelid::regclass, conkey[1], quote_ident(conname) "
				"FROM pg_constraint k WHERE coninhcount = 0 "
				"AND starts_with(conname, '" RECORD_PREFIX "') AND " IS_RECORD " ORDER BY 1, 3"));
	handles *keys = keyfile_handles(file, NULL);
	bool are_sound = true;

	for (int i = 0; i < records->count; i++)
	{
		table t = {db, row_text(records, i, 0), row_text(records, i, 1)};

		if (has_values_of(&t, file, counts))
			are_sound &= verify_column(&t, row_text(records, i, 2), row_text(records, i, 3), keys);
	}
	return are_sound;
}
