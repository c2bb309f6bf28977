#include <string.h>

#include "keys/macs.h"
#include "old_sql.h"
#include "publication.h"

/* A row may have come with a time of '-infinity', which cannot be subtracted. */
#define AGE                                                                                        \
	"greatest(0, floor(extract(epoch FROM clock_timestamp() - "                                    \
	"greatest(published_at, 'epoch'))))::int8"

static publication
publication_in(const rows *r, int i)
{
	return (publication){row_text(r, i, 0),   row_text(r, i, 1), row_text(r, i, 2),
						 row_number(r, i, 3), row_text(r, i, 4), row_flag(r, i, 5),
						 row_number(r, i, 6)};
}

/* SQL for a FROM list, beside a row "k" of ue_keys. */
static const char *
owner_of_row(const database *db)
{
	return db->minor_version < 2 ? old_owner(db) : format_text("%s.ue_owner(name)", db->schema);
}

static const char *
selecting(const char *keys, const char *owner)
{
	return format_text("SELECT name, keyring, key_id, epoch, o.owner, is_caller, " AGE " "
					   "FROM (%s) k, %s o ORDER BY name",
					   keys, owner);
}

publication *
all_publications(database *db, bool with_owners, size_t *count)
{
	const rows *r = database_read(
		db, COMMAND(selecting(
				format_text("SELECT DISTINCT ON (name) * FROM %s.ue_keys ORDER BY name, epoch DESC",
							db->schema),
				with_owners ? owner_of_row(db) : "(SELECT NULL AS owner, false AS is_caller)")));
	publication *all = NULL;

	*count = 0;
	for (int i = 0; i < r->count; i++)
		*ARRAY_ADD(all, *count) = publication_in(r, i);
	return all;
}

static publication
find_publication(database *db, const char *column, const char *value)
{
	const char *sql = selecting(
		format_text("SELECT * FROM %s.ue_keys WHERE %s = $1::text ORDER BY epoch DESC LIMIT 1",
					db->schema, column),
		owner_of_row(db));
	const rows *r = database_read(db, QUERY(sql, TEXT(value)));

	return r->count > 0 ? publication_in(r, 0) : (publication){0};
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
require_ownership(const database *db, const publication *published)
{
	if (published->name != NULL && !published->owned)
		die("%s: \"%s\" belongs to role \"%s\"\nhint: connect as that role, or as a member of it",
			db->name, published->name, published->owner);
}

void
require_right_to_publish(database *db)
{
	if (db->may_publish)
		return;

	const rows *may = database_read(
		db, QUERY("SELECT has_function_privilege($1::text, 'EXECUTE'), quote_ident(current_user)",
				  TEXT(format_text("%1$s.ue_publish(text, %1$s.ue_public_key)", db->schema))));

	if (!row_flag(may, 0, 0))
		die("%s: role %s may not publish keys\n"
			"hint: have a superuser run GRANT EXECUTE ON FUNCTION %s.ue_publish TO %s",
			db->name, row_text(may, 0, 1), db->schema, row_text(may, 0, 1));
	db->may_publish = true;
}

void
refuse_key_without_backup(const keyfile *file, const ue_secret_key *key)
{
	if (keyfile_awaits_backup(file, key))
		die("epoch %u of %s still awaits its backup, so nothing was published\n"
			"hint: run \"ue rotate\" with --backup COMMAND; if the key has a backup by now, give "
			"--backup true, or delete the line \"# awaits its backup\" from the file",
			ue_secret_key_name(key)->epoch, file->name);
}

void
publish(database *db, const char *name, ue_bytes public_key)
{
	db->has_missed_a_node = false;
	database_do(
		db, QUERY(format_text("SELECT %1$s.ue_publish($1::pg_catalog.text, $2::%1$s.ue_public_key)",
							  db->schema),
				  TEXT(name), public_key));
	if (db->has_missed_a_node)
		die("%s: the key is published, but may not have reached every node\nhint: keep the key, "
			"and run this again",
			db->name);
}

bool
lacks_key_of(const keyfile *file, const key_count *t)
{
	const ue_secret_key *key = keyfile_find(file, t->key_id);

	return key == NULL || ue_secret_key_name(key)->epoch != t->epoch;
}

/* Appending an archive for good would let a restored copy's rotation change the live key file. */
const char *
advice_for_missing_key(const keyfile *file, int64_t epoch)
{
	const char *if_forged =
		has_authenticated_key(file)
			? "; a value whose key is in no file may be forged, and \"ue verify\" names its row"
			: "";

	if (epoch >= ue_secret_key_name(keyfile_last(file))->epoch)
		return format_text(
			"this copy of the key file is out of date, or two copies have each added an epoch; "
			"append the file that has the key to this one%s",
			if_forged);
	return format_text("if the key is archived, give both files, as in -k %s -k ARCHIVE; if "
					   "another copy of the key file has the key, append that copy to this one%s",
					   keyfile_is_file(file) ? shell_word(file->path) : "FILE", if_forged);
}

static _Noreturn void
die_of_missing_key(const keyfile *file, const database *db, const char *user, const char *key_id,
				   int64_t epoch)
{
	die("%s: %s key %s of epoch %lld, which is not in %s\nhint: %s", db->name, user, key_id,
		(long long) epoch, file->name, advice_for_missing_key(file, epoch));
}

void
check_key_file(const keyfile *file, const char *name, const publication *published,
			   const value_counts *s)
{
	ue_key_text ours = ue_key_to_text(ue_secret_key_name(keyfile_last(file)));

	if (published->name != NULL && strcmp(published->keyring, ours.keyring) != 0)
		die("%s: \"%s\" is keyring %s, but %s holds keyring %s\nhint: check the name and the key "
			"file",
			s->db->name, name, published->keyring, file->name, ours.keyring);
	if (published->name != NULL && keyfile_find(file, published->key_id) == NULL)
		die_of_missing_key(file, s->db, format_text("\"%s\" is published with", name),
						   published->key_id, published->epoch);
	if (published->name == NULL)
	{
		publication namesake = publication_of_keyring(s->db, ours.keyring);

		/* Another command may just have published it under our name. */
		if (namesake.name != NULL && strcmp(namesake.name, name) != 0)
			die("%s: the keyring in %s is published as \"%s\", not as \"%s\"", s->db->name,
				file->name, namesake.name, name);
	}
	for (const key_count *t = s->at; t < s->at + s->count; t++)
		if (count_is_of(t, ours.keyring) && lacks_key_of(file, t))
			die_of_missing_key(file, s->db,
							   format_text("column %s of %s has values under", t->column, t->table),
							   t->key_id, t->epoch);
}

/* After a merge.  To write under that key, or to archive the other, would turn the MAC off. */
static void
refuse_lost_mac(const database *db, const options *given, const keyfile *file,
				const ue_secret_key *current)
{
	uint32_t epoch = ue_secret_key_name(current)->epoch;

	for (size_t i = 0; i < ue_keyset_count(file->keys) && !key_authenticates(current); i++)
		if (ue_authenticates(key_name_at(file->keys, i)->suite) &&
			key_name_at(file->keys, i)->epoch <= epoch)
			die("%s: \"%s\" is at epoch %u, which is not authenticated, though epoch %u of %s is\n"
				"hint: first run: %s --authenticate",
				db->name, given->operand, epoch, key_name_at(file->keys, i)->epoch, file->name,
				command_line(given, "rotate", TAKES_KEY | TAKES(OPT_DATABASE)));
}

publication
require_publication(database *db, const options *given, const keyfile *file, publication published)
{
	check_key_file(file, given->operand, &published, &(value_counts){.db = db});
	if (published.name == NULL)
		die("%s: no key is published as \"%s\"\n"
			"hint: check -d and the name; if the key is new to this database, run: %s",
			db->name, given->operand,
			command_line(given, "publish", TAKES_KEY | TAKES(OPT_DATABASE)));
	refuse_lost_mac(db, given, file, keyfile_find(file, published.key_id));
	return published;
}
