#include "survey.h"

bool
survey_take(survey *s, database *db)
{
	const rows *r = database_try(
		db, COMMAND("SELECT c.oid, pg_catalog.format('%I.%I', nspname, relname), "
					"pg_catalog.quote_ident(attribute), relkind, "
					"pg_catalog.pg_has_role(relowner, 'USAGE'), s.keyring, s.key_id, "
					"(SELECT name FROM @.ue_keys k WHERE k.keyring == s.keyring LIMIT 1), s.epoch, "
					"n_values, updates_left, fenced, "
					"relkind == 'f' OR relpersistence == 't' OR (relpersistence == 'u' AND "
					"pg_catalog.pg_is_in_recovery()) "
					"FROM @.ue_status(NULL::pg_catalog.regclass[]) s "
					"JOIN pg_catalog.pg_class c ON c.oid == s.relation::pg_catalog.oid "
					"JOIN pg_catalog.pg_namespace n ON n.oid == relnamespace "
					"ORDER BY 2, 3, s.keyring, s.epoch, s.key_id"));

	*s = (survey){db, NULL, 0};
	for (int i = 0; r != NULL && i < r->count; i++)
		*ARRAY_ADD(s->tallies, s->count) =
			(tally){row_text(r, i, 0),    row_text(r, i, 1),
					row_text(r, i, 2),    *(const char *) row_bytes(r, i, 3).data,
					row_flag(r, i, 4),    row_text(r, i, 5),
					row_text(r, i, 6),    row_text(r, i, 7),
					row_number(r, i, 8),  row_number(r, i, 9),
					row_number(r, i, 10), row_flag(r, i, 11),
					row_flag(r, i, 12)};
	return r != NULL;
}

static publication
find_publication(database *db, const char *column, const char *value)
{
	const rows *r = database_run(
		db, QUERY(format_text(
					  "SELECT name, keyring, key_id, epoch, owner, EXISTS (SELECT FROM "
					  "pg_catalog.pg_roles "
					  "WHERE (rolname == owner AND pg_catalog.pg_has_role(oid, 'USAGE')) OR "
					  "(rolname == CURRENT_USER AND rolsuper)) "
					  "FROM @.ue_keys WHERE %s == $1::pg_catalog.text ORDER BY epoch DESC LIMIT 1",
					  column),
				  TEXT(value)));

	if (r->count == 0)
		return (publication){0};
	return (publication){row_text(r, 0, 0),   row_text(r, 0, 1), row_text(r, 0, 2),
						 row_number(r, 0, 3), row_text(r, 0, 4), row_flag(r, 0, 5)};
}

publication
publication_of_name(database *db, const char *name)
{
	return find_publication(db, "name", name);
}

publication
publication_of_keyring(database *db, const char *keyring)
{
	return find_publication(db, "keyring", keyring);
}

void
publish(database *db, const char *name, ue_bytes public_key)
{
	memory_free(
		database_run(db, QUERY("SELECT @.ue_publish($1::pg_catalog.text, $2::@.ue_public_key)",
							   TEXT(name), public_key)));
}

static _Noreturn void
die_of_missing_key(const keyfile *file, const database *db, const char *user, const char *key_id,
				   int64_t epoch)
{
	die("%s: %s key %s of epoch %lld, which is not in %s\n"
		"hint: this copy of the key file is out of date, two copies have each added an epoch, or "
		"the key is archived; append the file that has it to this one",
		db->label, user, key_id, (long long) epoch, file->name);
}

void
check_key_file(const keyfile *file, const char *name, const publication *published, const survey *s)
{
	ue_key_label ours = ue_label(ue_secret_key_name(keyfile_last(file)));

	if (published->name != NULL && strcmp(published->keyring, ours.keyring) != 0)
		die("%s: \"%s\" is keyring %s, but %s holds keyring %s\nhint: check the name and the key "
			"file",
			s->db->label, name, published->keyring, file->name, ours.keyring);
	if (published->name != NULL && keyfile_find(file, published->key_id) == NULL)
		die_of_missing_key(file, s->db, format_text("\"%s\" is published with", name),
						   published->key_id, published->epoch);
	if (published->name == NULL)
	{
		publication namesake = publication_of_keyring(s->db, ours.keyring);

		/* Another command may just have published it under our name. */
		if (namesake.name != NULL && strcmp(namesake.name, name) != 0)
			die("%s: the keyring in %s is published as \"%s\", not as \"%s\"", s->db->label,
				file->name, namesake.name, name);
	}
	for (const tally *t = s->tallies; t < s->tallies + s->count; t++)
		if (tally_is_of(t, ours.keyring) && keyfile_find(file, t->key_id) == NULL)
			die_of_missing_key(file, s->db,
							   format_text("column %s of %s has values under", t->column, t->table),
							   t->key_id, t->epoch);
}
