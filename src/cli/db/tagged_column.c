#include <string.h>

#include "connection.h"
#include "keys/tagging.h"
#include "tagged_column.h"

/* Each constraint that looks at the label is asked what it makes of a value with this one. */
static void
refuse_other_pin(const table *t, const column *c, const char *label, const keyfile *file,
				 const ue_secret_key *key)
{
	static const char sql[] = WITH_TREE
		"SELECT format('ALTER TABLE %s DROP CONSTRAINT %I', rel, conname), "
		"pg_get_expr(conbin, rel) FROM tree "
		"JOIN pg_attribute ON attrelid = rel AND attname = $2::text "
		"JOIN pg_constraint k ON conrelid = rel AND conkey = ARRAY[attnum] AND coninhcount = 0 "
		"JOIN pg_depend ON (classid, objid, refobjid) = (k.tableoid, k.oid, $3::regprocedure)";
	const char *schema = t->db->schema;
	const rows *pins = database_read(
		t->db, QUERY(sql, TEXT(t->oid), TEXT(c->name),
					 TEXT(format_text("%1$s.ue_tag_label(%1$s.ue_ciphertext)", schema))));

	if (pins->count == 0)
		return;

	handles *keys = keyfile_handles(file, key);
	handles *probe = handles_new();

	check(encrypt_with_label(&probe->buffer, keys->encryptor, file->keys, label, (ue_bytes){0},
							 (ue_bytes){0}, UE_MODE_FULL),
		  NULL);
	for (int i = 0; i < pins->count; i++)
	{
		const char *refuses =
			format_text("SELECT NOT (%s) FROM (SELECT %s($1::%s.ue_ciphertext)%s AS %s) probe",
						row_text(pins, i, 1), c->is_ciphertext ? "" : "ARRAY[", schema,
						c->is_ciphertext ? "" : "]", c->quoted);

		if (row_flag(database_read(t->db, QUERY(refuses, ue_view(probe->buffer))), 0, 0))
			die("%s: column %s of %s has a constraint that demands another label\n"
				"hint: check the label; to change it, first run: %s",
				t->db->name, c->quoted, t->name, row_text(pins, i, 0));
	}
}

/* Its lookups would go on running, and find less than they did. */
static void
warn_of_looser_equality(const table *t, const column *c, const char *label)
{
	const rows *kind = database_read(
		t->db, QUERY("SELECT typname, NOT collisdeterministic FROM pg_type t, pg_attribute "
					 "LEFT JOIN pg_collation l ON l.oid = attcollation "
					 "WHERE t.oid = $3::regtype AND attrelid = $1::oid AND attname = $2::text",
					 TEXT(t->oid), TEXT(c->name), TEXT(c->base_type)));
	const char *type = row_text(kind, 0, 0);

	if (strcmp(type, "citext") == 0 || row_flag(kind, 0, 1))
	{
		if (!label_folds(label))
			die("%s: column %s treats different spellings as equal, and its tags would not\n"
				"hint: end the label in :casefold, or first ALTER the column to plain text",
				t->db->name, c->quoted);
	}
	else if (strcmp(type, "bpchar") == 0)
		die("%s: column %s pads its values with spaces, which a lookup would have to match\nhint: "
			"first ALTER the column to text, which drops them",
			t->db->name, c->quoted);
	else if (strcmp(c->type, "numeric") == 0)
		warn_user("column %s has no scale, so 1.5 and 1.50 would get different tags\n"
				  "hint: first ALTER the column to numeric(PRECISION, SCALE), and give its clients "
				  "that scale",
				  c->quoted);
	else if (strcmp(type, "text") != 0 && strcmp(type, "varchar") != 0 && !c->is_bytea)
		warn_user("a lookup must spell its term exactly as PostgreSQL writes a value of type %s",
				  c->base_type);
}

void
check_tagging(const table *t, const column *c, const char *label, const keyfile *file,
			  const ue_secret_key *key)
{
	database_require_search(t->db);
	require_label(file, label);
	require_searchable(file, key);
	if (c->is_ciphertext || c->is_ciphertext_array)
		refuse_other_pin(t, c, label, file, key);
	else
		warn_of_looser_equality(t, c, label);
}
