#include <inttypes.h>

#include "findings.h"
#include "io/json.h"
#include "premises.h"
#include "row_tenants.h"
#include "tenancy.h"

enum
{
	ROW_RELATION,
	ROW_PLACE,
	ROW_TENANT,
	ROW_KEYRING
};

typedef struct column_check
{
	tenant_list *all;
	const table *table;
	const column *column;
	const char *place;
	findings found;
	int64_t checked;
	int64_t misplaced;
	bool has_orphans; /* misplaced values that no tenant has failed for */
} column_check;

/* The files say whose a keyring is, and not the server. */
static void
check_row(column_check *c, const rows *row)
{
	const char *name = row_text(row, 0, ROW_TENANT);
	const char *keyring = row_text(row, 0, ROW_KEYRING);

	if (keyring == NULL)
		return;

	const tenant *owner = name != NULL ? tenant_named(c->all, name) : NULL;
	bool has_keys = owner != NULL && owner->file.keys != NULL;

	if (owner == NULL)
		report_missing_name(c->all, name, c->place);
	/* Without its file, a value under a key that nobody else has may well be its own. */
	if (!has_keys && !tenants_have_keyring(c->all, keyring))
		return;
	c->checked++;
	if (has_keys && strcmp(owner->keyring, keyring) == 0)
		return;

	char *row_tenant = name != NULL ? (char *) json_string(name) : NULL;
	char *holder = keyring_phrase(c->all, keyring);
	char *problem = format_text("the row's tenant is %s, and the value is under %s",
								name != NULL ? row_tenant : "NULL", holder);

	add_finding(&c->found,
				(finding){c->table->db, c->table->name, c->column->quoted, "wrong_tenant"},
				row_text(row, 0, ROW_RELATION), row_text(row, 0, ROW_PLACE), problem);
	memory_free(problem);
	memory_free(holder);
	memory_free(row_tenant);
	if (owner != NULL && !owner->failed)
		tenant_fails(c->all, name, "its rows have values under other keys");
	c->has_orphans |= owner == NULL;
	c->misplaced++;
}

static bool
verify_column(tenant_list *all, const table *t, const column *holder, const column *tenants)
{
	column_check c = {.all = all,
					  .table = t,
					  .column = holder,
					  .place =
						  format_text("%s: column %s of %s", t->db->name, holder->quoted, t->name)};
	premises p = {.table = *t};
	bool failed = false;

	rely_on_column(&p, holder);
	rely_on_column(&p, tenants);
	begin_reading_rows(
		&p, flagged(BINARY_RESULT,
					COMMAND(format_text(
						"SELECT tableoid::regclass::text, ctid::text, %s, %s.ue_keyring(%s) "
						"FROM %s WHERE num_nulls(%s) = 0",
						name_in(tenants->quoted), t->db->schema,
						ciphertexts_in(holder, t->db->schema), t->name, holder->quoted))));
	for (rows *row; (row = database_receive(t->db, &failed)) != NULL; memory_free(row))
		if (row->count > 0)
			check_row(&c, row);
	report_findings(&c.found);
	end_reading_rows(&p, failed);
	if (failed)
		complain("%s: its tenants could not be checked\nhint: verify as a role that may read the "
				 "column and its tenant in every row",
				 c.place);
	else
		note("Checked the tenants of %s in column %s of %s: %" PRId64 " wrong.",
			 counted(c.checked, "value"), holder->quoted, t->name, c.misplaced);
	if (c.misplaced > 0)
		note("hint: find out what wrote those values; if they do belong in their rows, run: %s "
			 "--table %s --column %s",
			 command_line(all->given, "reencrypt", TAKES_KEY | TAKES(OPT_TENANT_COLUMN)),
			 shell_word(t->name), shell_word(holder->quoted));
	return !failed && !c.has_orphans;
}

typedef struct column_name
{
	table table; /* the topmost that has the column */
	const char *quoted;
	bool has_tenants;
} column_name;

static table
topmost_with(database *db, const key_count *t)
{
	const rows *found = database_read(
		db, QUERY("WITH RECURSIVE line (member, height) AS (SELECT $1::oid, 0 UNION "
				  "    SELECT inhparent, height + 1 FROM pg_inherits, line, pg_attribute "
				  "    WHERE inhrelid = member AND attrelid = inhparent "
				  "    AND quote_ident(attname) = $2::text) "
				  "SELECT member, member::regclass FROM line ORDER BY height DESC, 1 LIMIT 1",
				  TEXT(t->oid), TEXT(t->column)));

	return (table){db, row_text(found, 0, 0), row_text(found, 0, 1)};
}

static column_name *
columns_with_values(const value_counts *s, const tenant_list *all, size_t *count)
{
	column_name *columns = NULL, *at = NULL;
	const key_count *last = NULL;

	for (const key_count *t = s->at; t < s->at + s->count; t++)
	{
		if (t->keyring == NULL)
			continue;
		if (last == NULL || strcmp(t->oid, last->oid) != 0 || strcmp(t->column, last->column) != 0)
		{
			column_name found = {.table = topmost_with(s->db, t), .quoted = t->column};
			size_t i = 0;

			while (i < *count && (strcmp(columns[i].table.oid, found.table.oid) != 0 ||
								  strcmp(columns[i].quoted, found.quoted) != 0))
				i++;
			if (i == *count)
				*ARRAY_ADD(columns, *count) = found;
			at = &columns[i];
		}
		last = t;
		at->has_tenants = at->has_tenants || tenants_have_keyring(all, t->keyring);
	}
	return columns;
}

bool
verify_row_tenants(const value_counts *counts, tenant_list *all, int64_t *n_columns)
{
	const char *name = all->given->value[OPT_TENANT_COLUMN];
	size_t count = 0;
	const column_name *columns = columns_with_values(counts, all, &count);
	bool are_sound = true;

	for (const column_name *c = columns; c < columns + count; c++)
	{
		column holder = require_column(&c->table, c->quoted);
		column tenants = find_column_as_given(&c->table, name);
		bool has_plain_shape = holder.is_ciphertext || holder.is_ciphertext_array;

		/* A column that no tenant's key has reached would outlast an erasure, so it fails too. */
		if (tenants.name != NULL && has_plain_shape)
			are_sound &= verify_column(all, &c->table, &holder, &tenants);
		else if (tenants.name != NULL)
		{
			complain("%s: the tenants of column %s of %s cannot be checked, since its values lie "
					 "inside another type",
					 counts->db->name, holder.quoted, c->table.name);
			are_sound = false;
		}
		else if (c->has_tenants)
			warn_user("%s: the tenants of column %s of %s were not checked, since the table has no "
					  "column %s",
					  counts->db->name, holder.quoted, c->table.name, name);
		*n_columns += tenants.name != NULL;
	}
	return are_sound;
}
