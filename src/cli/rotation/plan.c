/* What ue rotate checks and decides before it changes anything. */
#include <inttypes.h>

#include "io/output.h"
#include "keys/change.h"
#include "keys/macs.h"
#include "keys/tagging.h"
#include "rotation.h"

bool
is_behind(const rotation *r, const key_count *t)
{
	return count_is_of(t, r->target.keyring) && t->epoch < target_epoch(r);
}

bool
is_under_no_key(const rotation *r, const key_count *t)
{
	return count_is_of(t, r->target.keyring) && lacks_key_of(&r->file, t);
}

void
aim_at(rotation *r, const ue_secret_key *key)
{
	r->target_key = key;
	r->target = ue_key_to_text(ue_secret_key_name(r->target_key));
}

bool
has_token_from(const rotation *r, const ue_secret_key *source)
{
	return token_leads(ue_secret_key_name(source)->suite, target_suite(r));
}

bool
has_published_target(const rotation *r, size_t database_index)
{
	const publication *published = &r->published[database_index];

	return published->name != NULL && strcmp(published->key_id, r->target.id) == 0;
}

/* False also if a table cannot be counted, and then it sets is_in_doubt. */
static bool
is_finished(rotation *r)
{
	bool has_unknown = false;

	if (r->has_strays)
		return false;
	for (size_t i = 0; i < r->n_databases; i++)
	{
		if (!has_published_target(r, i))
			return false;
		for (const key_count *t = r->found[i].at; t < r->found[i].at + r->found[i].count; t++)
		{
			if (is_behind(r, t))
				return false;
			has_unknown = has_unknown || count_is_unknown(t, r->target.keyring);
		}
	}
	r->is_in_doubt = has_unknown;
	return !has_unknown;
}

static bool
has_longer_chain(const rotation *r, const char *key_id)
{
	return ue_chain_length(keyfile_find(&r->file, key_id)) > ue_chain_length(r->target_key);
}

/* Going there would undo a step, which may have been taken after a leak. */
static bool
target_has_shorter_chain(const rotation *r)
{
	for (size_t i = 0; i < r->n_databases; i++)
	{
		if (r->published[i].name != NULL && has_longer_chain(r, r->published[i].key_id))
			return true;
		for (const key_count *t = r->found[i].at; t < r->found[i].at + r->found[i].count; t++)
			if (count_is_of(t, r->target.keyring) && has_longer_chain(r, t->key_id))
				return true;
	}
	return false;
}

static bool
target_has_new_tags(const rotation *r)
{
	for (size_t i = 0; i < ue_keyset_count(r->file.keys); i++)
		if (ue_keyset_at(r->file.keys, i) != r->target_key &&
			ue_chain_length(ue_keyset_at(r->file.keys, i)) >= ue_chain_length(r->target_key))
			return false;
	return ue_chain_length(r->target_key) > 1;
}

const char *
why_chain_is_unfit(const rotation *r)
{
	if (target_has_shorter_chain(r))
		return "has older tags than a key in use, so the rotation would take the tags back";
	if (has_option(r->given, OPT_NEW_TAGS) && !target_has_new_tags(r))
		return "has no new tags";
	return NULL;
}

static bool
needs_new_epoch(rotation *r)
{
	const ue_secret_key *newest;

	if (has_option(r->given, OPT_NEW))
		return true;
	/* Only a new key can mend a merged key file, whether or not one is due. */
	r->is_early = r->is_early && !target_has_shorter_chain(r) &&
				  ue_keyset_newest(&newest, r->file.keys) == UE_OK;
	if (r->is_early)
		return false;
	if (has_option(r->given, OPT_RESUME))
	{
		(void) keyfile_newest(&r->file);
		if (why_chain_is_unfit(r) != NULL)
			die("epoch %u %s\n"
				"hint: leave --resume out, so that the command adds a new key",
				target_epoch(r), why_chain_is_unfit(r));
		return false;
	}
	/* Nothing leads to epoch 0, and only a later epoch can unite two keys of the same one. */
	return why_chain_is_unfit(r) != NULL || target_epoch(r) == 0 ||
		   ue_keyset_newest(&newest, r->file.keys) != UE_OK || is_finished(r);
}

static void
check_privileges(const rotation *r, size_t i, bool adds_epoch)
{
	database *db = r->found[i].db;

	db->is_writable =
		db->is_writable ||
		strcmp(row_text(database_run(db, COMMAND("SHOW transaction_read_only")), 0, 0), "off") == 0;
	if (!db->is_writable)
		die("%s: the database is read-only\nhint: connect to the primary", db->name);
	if (!adds_epoch && has_published_target(r, i))
		return;
	require_right_to_publish(db);
	require_ownership(db, &r->published[i]);
}

static bool
knows_keyring(const rotation *r, size_t i)
{
	for (const key_count *t = r->found[i].at; t < r->found[i].at + r->found[i].count; t++)
		if (count_is_of(t, r->target.keyring))
			return true;
	return r->published[i].name != NULL;
}

/* Rotating the wrong database succeeds, and so would retiring there the key of the right one. */
static void
refuse_strange_databases(const rotation *r)
{
	bool any_knows = false;

	for (size_t i = 0; i < r->n_databases; i++)
		any_knows = any_knows || knows_keyring(r, i);
	for (size_t i = 0; i < r->n_databases; i++)
	{
		const value_counts *s = &r->found[i];
		bool may_be_empty_shard = any_knows && (s->count > 0 || s->db->stored_elsewhere != NULL);

		if (!knows_keyring(r, i) && !may_be_empty_shard)
			die("%s has neither the name \"%s\" nor a value of the keyring\nhint: check -d; if the "
				"database is new to the keyring, first run: %s",
				s->db->name, r->name,
				command_line(r->given, "publish", TAKES_KEY | TAKES(OPT_DATABASE)));
	}
}

/* Another copy of the file may have added that key.  To add one here too would fork the keyring. */
static void
refuse_to_fork(const rotation *r, const database *db, const key_count *t)
{
	if (t->epoch >= target_epoch(r) && keyfile_find(&r->file, t->key_id) == NULL &&
		!has_option(r->given, OPT_NEW) && !has_option(r->given, OPT_RESUME))
		die("%s: column %s of %s has values under key %s of epoch %" PRId64 ", which is not in %s\n"
			"hint: %s; to pass forged values by, give --new or --resume",
			db->name, t->column, t->table, t->key_id, t->epoch, r->file.name,
			advice_for_missing_key(&r->file, t->epoch));
}

/*
 * Anyone who can write a row can change a header, and must not keep an authenticated keyring's
 * other values from moving.  The count at the end has these values again.
 */
static void
set_strays_aside(rotation *r, value_counts *s, const publication *published)
{
	const ue_secret_key *current =
		published->name != NULL ? keyfile_find(&r->file, published->key_id) : NULL;
	size_t kept = 0;

	if (current == NULL || !key_authenticates(current))
		return;
	for (const key_count *t = s->at; t < s->at + s->count; t++)
	{
		if (!is_under_no_key(r, t))
		{
			s->at[kept++] = *t;
			continue;
		}
		refuse_to_fork(r, s->db, t);
		warn_user("%s: column %s of %s has %s under a key that is not in %s, which this rotation "
				  "cannot move",
				  s->db->name, t->column, t->table, counted(t->n_values, "value"), r->file.name);
		r->has_strays = true;
	}
	s->count = kept;
}

static ue_suite
suite_wanted(const rotation *r)
{
	/* The options are for the next key, which is not due. */
	return r->is_early ? target_suite(r) : keyfile_next_suite(&r->file, option_suite(r->given));
}

/* The key that the rotation would go to is not of the kind that the options ask for. */
static _Noreturn void
refuse_other_suite(rotation *r)
{
	bool is_for_mac = arithmetic_of(suite_wanted(r)) == arithmetic_of(target_suite(r));
	const char *option = is_for_mac ? "--authenticate" : "--suite";
	const char *kind = is_for_mac ? "not authenticated"
								  : format_text("in suite %s", ue_suite_name(target_suite(r)));

	if (target_epoch(r) == 0 || is_finished(r))
		die("the newest key is %s, and --resume adds no key\nhint: leave --resume out", kind);
	die("the rotation to epoch %u, %s, comes first\n"
		"hint: finish that rotation without %s, and then rotate again with %s; or "
		"give --new to skip that epoch",
		target_epoch(r), kind, option, option);
}

void
check_and_aim(rotation *r)
{
	/* Read again after the databases: a key reaches the file before it reaches them. */
	r->file = keyfile_reload(&r->file, r->given);
	aim_at(r, keyfile_last(&r->file));
	for (size_t i = 0; i < r->n_databases; i++)
	{
		set_strays_aside(r, &r->found[i], &r->published[i]);
		check_key_file(&r->file, r->name, &r->published[i], &r->found[i]);
	}
	check_age(r);
}

/* Writers that share the file pass a staged key over, even one that is published. */
void
judge_idleness(rotation *r)
{
	r->is_idle = r->is_early && is_finished(r) && !keyfile_is_staged(&r->file, r->target_key);
	r->is_in_doubt = false;
	if (r->is_idle)
		set_summary_target(r, "none");
}

void
plan_rotation(rotation *r)
{
	for (size_t i = 0; i < r->n_databases && longest_chain(&r->file) > 0; i++)
		database_require_search(r->found[i].db);
	if (has_option(r->given, OPT_NEW_TAGS))
		require_tags_to_change(&r->file);

	bool adds_epoch = needs_new_epoch(r);
	const ue_key_name *last = ue_secret_key_name(r->target_key);

	if (adds_epoch)
		keyfile_require_changeable(&r->file, "add an epoch");
	if (!adds_epoch && suite_wanted(r) != last->suite)
		refuse_other_suite(r);
	if (!adds_epoch)
		require_pending_backup(r);
	for (size_t i = 0; i < r->n_databases; i++)
	{
		check_privileges(r, i, adds_epoch);
		if (adds_epoch || !has_published_target(r, i))
			check_new_suite(r, i, suite_wanted(r));
	}
	refuse_strange_databases(r);
	check_authentication(r, suite_wanted(r));
	warn_of_pending_suite(r, suite_wanted(r));
	if (r->is_in_doubt)
		warn_user("a table cannot be counted, so this goes on with the rotation to epoch %u\n"
				  "hint: to start another rotation anyway, give --new",
				  last->epoch);
	r->adds_epoch = adds_epoch;
}

static void
show_column(const rotation *r, const key_count *t)
{
	const char *values = format_text("%s of epoch %" PRId64 " in %s, column %s",
									 counted(t->n_values, "value"), t->epoch, t->table, t->column);

	if (t->why_not_rotated != NULL)
		report("  cannot rotate %s: %s\n", values, t->why_not_rotated);
	else if (needs_vouching(r, t->key_id, suite_wanted(r)))
		report("  cannot rotate %s: the values have no MAC, and need --authenticate\n", values);
	else if (!token_leads(ue_secret_key_name(keyfile_find(&r->file, t->key_id))->suite,
						  suite_wanted(r)))
		report("  encrypt anew %s\n", values);
	else
		report("  rotate%s %s\n", t->updates_left == 0 ? ", and encrypt the spent ones anew," : "",
			   values);
}

void
show_plan(rotation *r)
{
	bool adds_epoch = r->adds_epoch;
	const ue_key_name *last = ue_secret_key_name(r->target_key);
	ue_suite suite = suite_wanted(r);
	int64_t epoch = (int64_t) last->epoch + adds_epoch;

	warn_of_new_suite(last->suite, suite);
	report("Would %s epoch %" PRId64 " (%s%s) %s %s.\n", adds_epoch ? "add" : "take", epoch,
		   ue_suite_name(suite), ue_authenticates(suite) ? ", authenticated" : "",
		   adds_epoch ? "to" : "from", r->file.name);
	if (adds_epoch ? has_option(r->given, OPT_NEW_TAGS) || chains_diverge(&r->file)
				   : target_has_new_tags(r))
		report("That key has new tags.\n");
	if (has_option(r->given, OPT_BACKUP))
		report("Would run the backup command.\n");
	for (size_t i = 0; i < r->n_databases; i++)
	{
		report("%s:\n", r->found[i].db->name);
		if (adds_epoch || !has_published_target(r, i))
			report("  publish the key as \"%s\"\n", r->name);
		for (const key_count *t = r->found[i].at; t < r->found[i].at + r->found[i].count; t++)
		{
			if (count_is_of(t, r->target.keyring) && t->epoch < epoch)
				show_column(r, t);
			if (count_is_unknown(t, r->published[i].name != NULL ? r->target.keyring : ""))
				report("  cannot look into %s, column %s: %s\n", t->table, t->column,
					   t->why_not_counted);
		}
	}
}
