#include <inttypes.h>

#include "current_keys.h"
#include "keys/change.h"
#include "tenancy.h"

#define MAX_EXPANDED_BYTES ((size_t) 128 << 20)

void
choose_tenant_column(current_keys *k)
{
	const char *name = k->tenants->given->value[OPT_TENANT_COLUMN];

	if (name == NULL)
		return;
	k->tenant_column = require_column(&k->premises->table, name);
	if (k->tenant_column.is_ciphertext || k->tenant_column.is_ciphertext_array)
		die("column %s is encrypted, and a tenant's name must be readable",
			k->tenant_column.quoted);
	rely_on_column(k->premises, &k->tenant_column);
}

typedef struct admission
{
	current_keys *keys;
	publication_list published;
} admission;

static void
admit(tenant *t, void *argument)
{
	const admission *a = argument;
	current_keys *k = a->keys;

	if (t->current != NULL)
		return;

	publication published = require_publication(k->premises->table.db, &t->given, &t->file,
												publication_among(&a->published, t->name));

	t->current = keyfile_find(&t->file, published.key_id);
	if (k->check != NULL)
		k->check(t, k->argument);
	rely_on_key(k->premises, &published);
}

void
load_current_keys(current_keys *k)
{
	tenants_try_each(k->tenants, admit,
					 &(admission){k, tenants_published(k->premises->table.db, k->tenants)});
	k->all = tenants_keys(k->tenants);
	memory_free(k->reading);
	k->reading = keyfile_handles(&k->all, NULL);
}

const char *
keyrings_phrase(const current_keys *k)
{
	return k->tenants->folder != NULL ? format_text("a key in %s", k->tenants->folder)
									  : format_text("\"%s\"", k->tenants->given->operand);
}

tenant *
any_tenant(const current_keys *k)
{
	FOR_EACH_TENANT (t, k->tenants)
		return t;
	return NULL;
}

tenant *
tenant_of_row(const current_keys *k, ue_bytes name)
{
	tenant *t = name.data != NULL ? tenant_named(k->tenants, name.data) : NULL;

	return t != NULL && !t->failed ? t : NULL;
}

tenant *
tenant_of_keyring(const current_keys *k, const ue_key_name *key)
{
	FOR_EACH_TENANT (t, k->tenants)
		if (ue_same_keyring(ue_secret_key_name(t->current), key))
			return t;
	return NULL;
}

static size_t
expanded_size(const tenant *t)
{
	return expanded_key_size(ue_secret_key_name(t->current)->suite);
}

ue_encryptor *
encryptor_of(current_keys *k, tenant *t)
{
	if (t->expanded != NULL)
		return t->expanded->encryptor;
	if (k->expanded_bytes + expanded_size(t) > MAX_EXPANDED_BYTES)
	{
		for (size_t i = 0; i < k->tenants->count; i++)
		{
			memory_free(k->tenants->at[i]->expanded);
			k->tenants->at[i]->expanded = NULL;
		}
		k->expanded_bytes = 0;
	}
	t->expanded = writer_key_of(t->current);
	handles_make_encryptor(t->expanded);
	ue_buffer_free(&t->expanded->buffer);
	k->expanded_bytes += expanded_size(t);
	if (k->vouches)
		ue_encryptor_vouch(t->expanded->encryptor);
	return t->expanded->encryptor;
}

/* In hex, a name needs no quoting, and no encoding can lack its characters. */
static void
append_hex(text *out, const char *name)
{
	for (; *name != 0; name++)
		text_append_format(out, "%02x", (unsigned char) *name);
}

/* Returns the number of groups. */
static int
write_targets(text *targets, const current_keys *k)
{
	size_t bytes = 0;
	int group = 0;

	FOR_EACH_TENANT (t, k->tenants)
	{
		const ue_key_name *key = ue_secret_key_name(t->current);
		ue_key_text printed = ue_key_to_text(key);

		bytes += expanded_size(t);
		if (bytes > MAX_EXPANDED_BYTES)
		{
			bytes = expanded_size(t);
			group++;
		}
		text_append_string(targets, targets->size > 0 ? ",\"" : "\"");
		if (k->tenant_column.name != NULL)
			append_hex(targets, t->name);
		else
			text_append_string(targets, printed.keyring);
		text_append_format(targets, "\":[\"%s\",%u,\"%s\",%d,%d]", printed.keyring, key->epoch,
						   printed.id, (int) key->suite, group);
	}
	return group + 1;
}

static const char *
look_up(const current_keys *k, text targets, const char *value)
{
	return format_text("('{%s}'::jsonb -> %s)", targets.size > 0 ? targets.data : "",
					   k->tenant_column.name != NULL
						   ? format_text("encode(%s, 'hex')", name_in(k->tenant_column.quoted))
						   : format_text("%1$s.ue_keyring((%2$s)::%1$s.ue_ciphertext)",
										 k->premises->table.db->schema, value));
}

const char *
target_of(const current_keys *k, const char *value)
{
	text targets = {0};

	(void) write_targets(&targets, k);

	const char *sql = look_up(k, targets, value);

	text_free(&targets);
	return sql;
}

const char *
is_under_target(const current_keys *k, const char *value)
{
	return format_text(
		"coalesce(%1$s.ue_keyring(%2$s::%1$s.ue_ciphertext) = %3$s ->> " TARGET_KEYRING ", false)",
		k->premises->table.db->schema, value, target_of(k, value));
}

void
rewrite_by_tenant(rewrite *job, const current_keys *k, const char *a_value)
{
	text targets = {0};

	job->tenant = k->tenant_column.name != NULL ? name_in(k->tenant_column.quoted) : NULL;
	job->n_groups = a_value != NULL ? write_targets(&targets, k) : 1;
	if (job->n_groups > 1)
		job->group = format_text("coalesce((%s ->> " TARGET_GROUP ")::int, 0)",
								 look_up(k, targets, a_value));
	text_free(&targets);
}

/* For each tenant: its name, or NULL; and without a tenant column, its keyring. */
static rows *
tenants_of_rows(const current_keys *k, const column *c, const char *condition)
{
	const table *t = &k->premises->table;
	const char *sql =
		k->tenant_column.name != NULL
			? format_text(
				  "SELECT DISTINCT %s, NULL FROM %s WHERE num_nulls(%s) = 0 AND (%s) ORDER BY 1",
				  name_in(k->tenant_column.quoted), t->name, c->quoted, condition)
			: format_text("SELECT (SELECT name FROM %1$s.ue_keys k "
						  "    WHERE k.keyring = found.keyring LIMIT 1), keyring "
						  "FROM (SELECT DISTINCT %1$s.ue_keyring(%2$s) FROM %3$s WHERE %4$s) "
						  "found (keyring) WHERE keyring IS NOT NULL ORDER BY 1",
						  t->db->schema, ciphertexts_in(c, t->db->schema), t->name, condition);

	/* With that many, enough are unknown. */
	return database_read(
		t->db,
		flagged(BINARY_RESULT, COMMAND(format_text("%s LIMIT %zu", sql,
												   k->tenants->count + MAX_MISSING_NAMED + 1))));
}

static bool
is_known(const current_keys *k, const rows *found, int row)
{
	const char *name = row_text(found, row, 0);
	const char *keyring = row_text(found, row, 1);

	return (name != NULL && tenant_named(k->tenants, name) != NULL) ||
		   (keyring != NULL && tenants_have_keyring(k->tenants, keyring));
}

bool
look_for_missing_keys(current_keys *k, const column *c, const char *condition)
{
	if (k->tenants->folder == NULL)
		return false;

	const table *t = &k->premises->table;
	const char *place = format_text("%s: column %s of %s", t->db->name, c->quoted, t->name);
	rows *found = tenants_of_rows(k, c, condition);
	bool are_known = true;

	for (int i = 0; i < found->count; i++)
		are_known = are_known && is_known(k, found, i);

	/* A tenant's file is older than its rows, so the folder is read after them. */
	bool has_new_files = !are_known && tenants_load_new(k->tenants);

	if (has_new_files)
		load_current_keys(k);
	for (int i = 0; i < found->count; i++)
	{
		if (is_known(k, found, i))
			continue;
		if (row_text(found, i, 1) != NULL)
			report_missing_keyring(k->tenants, row_text(found, i, 1), row_text(found, i, 0), place);
		else
			report_missing_name(k->tenants, row_text(found, i, 0), place);
	}
	memory_free(found);
	return has_new_files;
}

const rows *
indexes_across_tenants(const current_keys *k, const column *c)
{
	const table *t = &k->premises->table;

	return database_read(
		t->db, QUERY(WITH_TREE
					 "SELECT format('unique index %s lacks column %I, and so spans the tenants '"
					 "    || 'only while the column is plain or under one key; '"
					 "    || 'replace the index with one that has both columns', "
					 "    indexrelid::regclass, $3::text) "
					 "FROM tree JOIN pg_index ON indrelid = rel AND indisunique "
					 "JOIN pg_class i ON i.oid = indexrelid AND NOT i.relispartition "
					 "JOIN pg_attribute c ON c.attrelid = rel AND c.attname = $2::text "
					 "JOIN pg_attribute owner ON owner.attrelid = rel AND owner.attname = $3::text "
					 "WHERE (c.attnum = ANY (indkey[:indnkeyatts - 1]) "
					 "    OR strpos(concat(indexprs), ':varattno ' || c.attnum || ' ') > 0) "
					 "AND owner.attnum <> ALL (indkey[:indnkeyatts - 1])",
					 TEXT(t->oid), TEXT(c->name), TEXT(k->tenant_column.name)));
}
