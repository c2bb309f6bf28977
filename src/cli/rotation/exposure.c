/* Keeping the token, whose MAC keys can forge values, from the server's log and from triggers. */
#include "keys/macs.h"
#include "rotation.h"

/* The command sets it for a session of its own.  The server checks too, for each call. */
static void
require_bare_errors(database *db)
{
	const char *setting =
		row_text(database_run(db, COMMAND("SHOW log_parameter_max_length_on_error")), 0, 0);

	if (db->pooled && strcmp(setting, "0") != 0)
		die("%s: log_parameter_max_length_on_error is not 0, so a trigger could read the token, "
			"and forge values with it\n"
			"hint: connect without the pooler; or reset that setting for this role, and have the "
			"pooler reconnect",
			db->name);
}

/*
 * A trigger runs as its table's owner.  Whoever can act as the owner of ue's schema can put another
 * ue_rotate under the same name, and a procedure can be called by its name alone.  An empty table
 * counts too, since anyone may add a value to it during the rotation.
 */
static void
warn_of_trigger_right(const value_counts *s)
{
	text tables = {0};

	for (const key_count *t = s->at; t < s->at + s->count; t++)
		if (t == s->at || strcmp(t->oid, t[-1].oid) != 0)
			array_append(&tables, t->oid);

	const rows *found = database_read(
		s->db,
		QUERY("WITH RECURSIVE swept (oid) AS (SELECT unnest($1::oid[]) "
			  "    UNION SELECT inhparent FROM pg_inherits JOIN swept ON inhrelid = oid) "
			  "SELECT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END, "
			  "    c.oid::regclass "
			  "FROM swept JOIN pg_class c USING (oid), aclexplode(relacl), pg_namespace ue "
			  "WHERE ue.oid = $2::regnamespace AND pg_has_role(relowner, nspowner, 'MEMBER') "
			  "AND privilege_type = 'TRIGGER' "
			  "AND (grantee = 0 OR NOT pg_has_role(grantee, relowner, 'MEMBER')) LIMIT 1",
			  TEXT(tables.data), TEXT(s->db->schema)));

	if (found->count > 0)
		warn_user("%1$s: role %2$s may create triggers on %3$s, and a trigger there could take the "
				  "token, and forge values with it\n"
				  "hint: run REVOKE TRIGGER ON %3$s FROM %2$s, and drop any trigger that you do "
				  "not trust",
				  s->db->name, row_text(found, 0, 0), row_text(found, 0, 1));
}

void
check_exposure(const value_counts *s)
{
	require_bare_errors(s->db);
	warn_of_trigger_right(s);
}

void
hide_tokens_from_log(const rotation_run *run, const value_counts *s)
{
	bool hidden = true;
	bool has_mac_keys = false;

	FOR_EACH_ROTATION (r, run)
		has_mac_keys = has_mac_keys || key_authenticates(r->target_key);
	for (size_t i = 0; i < s->connections.count; i++)
		hidden = database_hide_parameters(s->connections.at[i]) && hidden;
	if (!hidden)
		warn_user("%s: the server's log may record the token, which with the new key opens old "
				  "backups%s\n"
				  "hint: have a superuser run ALTER ROLE ... SET log_parameter_max_length = 0",
				  s->db->name, has_mac_keys ? ", and by itself forges values" : "");
}

bool
schema_is_unchanged(database *db)
{
	const rows *same = database_try_read(db, QUERY("SELECT FROM pg_extension WHERE extname = 'ue' "
												   "AND extnamespace = to_regnamespace($1::text)",
												   TEXT(db->schema)));

	if (same != NULL && same->count == 0)
		complain("%s: the extension's schema has been renamed, so the token was not sent\n"
				 "hint: find out who did that, and check the tables' triggers, before you run this "
				 "again",
				 db->name);
	return same != NULL && same->count > 0;
}
