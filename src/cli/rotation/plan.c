/* What ue rotate checks and decides before it changes anything. */
#include <inttypes.h>

#include "db/foreign.h"
#include "io/output.h"
#include "keys/change.h"
#include "keys/tagging.h"
#include "rotation.h"

bool
is_behind(const rotation *r, const key_count *t)
{
	return count_is_of(t, r->target.keyring) && t->epoch < ue_secret_key_name(r->target_key)->epoch;
}

void
aim_at_last_key(rotation *r)
{
	r->target_key = keyfile_last(&r->file);
	r->target = ue_key_to_text(ue_secret_key_name(r->target_key));
}

bool
has_published_target(const rotation *r, const rotated_database *s)
{
	return s->published.name != NULL && strcmp(s->published.key_id, r->target.id) == 0;
}

static bool
is_finished(const rotation *r, const rotated_database *s)
{
	for (size_t i = 0; i < s->found.count; i++)
		if (is_behind(r, &s->found.at[i]) || count_is_unknown(&s->found.at[i], s->published.owned))
			return false;
	return has_published_target(r, s);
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
	for (const rotated_database *s = r->databases; s < r->databases + r->n_databases; s++)
	{
		if (s->published.name != NULL && has_longer_chain(r, s->published.key_id))
			return true;
		for (const key_count *t = s->found.at; t < s->found.at + s->found.count; t++)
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
		return "has a shorter chain than a key in use, so it would take the tags back";
	if (has_option(r->given, OPT_NEW_TAGS) && !target_has_new_tags(r))
		return "has no new tags";
	return NULL;
}

static bool
needs_new_epoch(const rotation *r)
{
	const ue_secret_key *newest;
	bool finished = true;

	if (has_option(r->given, OPT_NEW))
		return true;
	if (has_option(r->given, OPT_RESUME))
	{
		(void) keyfile_newest(&r->file);
		if (why_chain_is_unfit(r) != NULL)
			die("epoch %u %s\nhint: leave --resume out, and a further epoch is added",
				ue_secret_key_name(r->target_key)->epoch, why_chain_is_unfit(r));
		return false;
	}
	if (why_chain_is_unfit(r) != NULL)
		return true;
	/* Nothing leads to epoch 0, and only a later epoch can unite two keys of the same one. */
	if (ue_secret_key_name(r->target_key)->epoch == 0 ||
		ue_keyset_newest(&newest, r->file.keys) != UE_OK)
		return true;
	for (size_t i = 0; i < r->n_databases; i++)
		finished = finished && is_finished(r, &r->databases[i]);
	return finished;
}

static void
check_privileges(const rotation *r, const rotated_database *s, bool adds_epoch)
{
	database *db = s->found.db;
	const rows *writable = database_run(
		db, COMMAND("SELECT pg_catalog.current_setting('transaction_read_only') == 'off'"));

	if (!row_flag(writable, 0, 0))
		die("%s: the database is read-only\nhint: connect to the primary", db->name);
	if (!adds_epoch && has_published_target(r, s))
		return;
	require_right_to_publish(db);
	if (s->published.name != NULL && !s->published.owned)
		die("%s: \"%s\" belongs to role \"%s\"\nhint: connect as that role, or as a member of it",
			db->name, r->name, s->published.owner);
}

static database_list
connect_jobs(database *first, size_t jobs)
{
	database_list connections = {memory_new(jobs * sizeof(database *)), 1};

	connections.at[0] = first;
	while (connections.count < jobs &&
		   (connections.at[connections.count] = database_connect_again(first)) != NULL)
		connections.count++;
	if (connections.count < jobs)
		warn_user("%s: the server gave only %s, so there are that many jobs", first->name,
				  counted((int64_t) connections.count, "connection"));
	return connections;
}

static bool
knows_keyring(const rotation *r, const rotated_database *s)
{
	for (size_t i = 0; i < s->found.count; i++)
		if (count_is_of(&s->found.at[i], r->target.keyring))
			return true;
	return s->published.name != NULL;
}

/* Rotating the wrong database succeeds, and so would retiring there the key of the right one. */
static void
refuse_strange_databases(const rotation *r)
{
	bool any_knows = false;

	for (size_t i = 0; i < r->n_databases; i++)
		any_knows = any_knows || knows_keyring(r, &r->databases[i]);
	for (const rotated_database *s = r->databases; s < r->databases + r->n_databases; s++)
	{
		bool may_be_empty_shard =
			any_knows && (s->found.count > 0 || s->found.db->stored_elsewhere != NULL);

		if (!knows_keyring(r, s) && !may_be_empty_shard)
			die("%s has neither the name \"%s\" nor a value of the keyring\nhint: check -d; if the "
				"database is new to the keyring, first run: %s",
				s->found.db->name, r->name,
				command_line(r->given, "publish", TAKES_KEY | TAKES(OPT_DATABASE)));
	}
}

bool
count_again(rotation *r)
{
	value_counts *counts = memory_new(r->n_databases * sizeof *counts);
	database_list *connections = memory_new(r->n_databases * sizeof *connections);

	for (size_t i = 0; i < r->n_databases; i++)
	{
		counts[i].failed = r->databases[i].failed;
		connections[i] = r->databases[i].connections;
	}

	bool complete = count_values(counts, connections, r->n_databases);

	for (size_t i = 0; i < r->n_databases; i++)
	{
		r->databases[i].found = counts[i];
		r->databases[i].failed = counts[i].failed;
	}
	return complete;
}

bool
plan_rotation(rotation *r)
{
	ue_suite suite = option_suite(r->given);
	database_list all = databases_connect(r->given);

	r->n_databases = all.count;
	r->databases = memory_new(all.count * sizeof *r->databases);
	find_tables_stored_elsewhere(all);
	for (size_t i = 0; i < all.count; i++)
	{
		r->databases[i].published = publication_of_name(all.at[i], r->name);
		r->databases[i].connections = connect_jobs(all.at[i], r->jobs);
	}
	if (!count_again(r))
		leave(EXIT_INCOMPLETE);
	/* Read again after the databases: a key reaches the file before it reaches them. */
	if (keyfile_is_file(&r->file))
		r->file = keyfile_load(r->given);
	aim_at_last_key(r);
	for (size_t i = 0; i < r->n_databases; i++)
		check_key_file(&r->file, r->name, &r->databases[i].published, &r->databases[i].found);
	for (size_t i = 0; i < r->n_databases && longest_chain(&r->file) > 0; i++)
		database_require_search(all.at[i]);
	if (has_option(r->given, OPT_NEW_TAGS))
		require_tags_to_change(&r->file);

	bool adds_epoch = needs_new_epoch(r);
	const ue_key_name *last = ue_secret_key_name(r->target_key);

	if (adds_epoch)
		keyfile_require_changeable(&r->file, "add an epoch");
	if (!adds_epoch && suite != UE_SUITE_DEFAULT && suite != last->suite)
		die("the rotation to epoch %u, in suite %s, comes first\nhint: finish it without --suite, "
			"and then rotate again with it; or go past it with --new",
			last->epoch, ue_suite_name(last->suite));
	for (size_t i = 0; i < r->n_databases; i++)
		check_privileges(r, &r->databases[i], adds_epoch);
	refuse_strange_databases(r);
	return adds_epoch;
}

static const char *
treatment(const key_count *t)
{
	if (!is_sweepable(t))
		return "cannot rotate from here";
	return t->updates_left == 0 ? "rotate, and encrypt the spent ones anew," : "rotate";
}

void
show_plan(const rotation *r, bool adds_epoch)
{
	const ue_key_name *last = ue_secret_key_name(r->target_key);
	ue_suite suite =
		option_suite(r->given) != UE_SUITE_DEFAULT ? option_suite(r->given) : last->suite;
	int64_t epoch = (int64_t) last->epoch + adds_epoch;

	warn_if_weaker(last->suite, suite);
	report("Would %s epoch %" PRId64 " (%s) %s %s.\n", adds_epoch ? "add" : "take", epoch,
		   ue_suite_name(suite), adds_epoch ? "to" : "from", r->file.name);
	if (adds_epoch ? has_option(r->given, OPT_NEW_TAGS) || chains_diverge(&r->file)
				   : target_has_new_tags(r))
		report("It has new tags.\n");
	for (const rotated_database *s = r->databases; s < r->databases + r->n_databases; s++)
	{
		report("%s:\n", s->found.db->name);
		if (adds_epoch || !has_published_target(r, s))
			report("  publish it as \"%s\"\n", r->name);
		for (const key_count *t = s->found.at; t < s->found.at + s->found.count; t++)
		{
			if (count_is_of(t, r->target.keyring) && t->epoch < epoch)
				report("  %s %s of epoch %" PRId64 " in %s, column %s\n", treatment(t),
					   counted(t->n_values, "value"), t->epoch, t->table, t->column);
			if (count_is_unknown(t, s->published.name == NULL || s->published.owned))
				report("  cannot look into %s, column %s\n", t->table, t->column);
		}
	}
	report("Nothing was changed.\n");
}
