/* The state of ue rotate, shared by its plan (plan.c), its sweeps and its re-encryption. */
#ifndef UE_CLI_ROTATION_H
#define UE_CLI_ROTATION_H

#include "io/meter.h"
#include "db/publication.h"

/* The run's row in one database's history. */
typedef struct history_event
{
	int64_t id; /* 0 if there is none */
	int64_t rotated;
} history_event;

typedef struct rotation
{
	const options *given;
	const char *name;
	keyfile file;
	ue_key_text target; /* until it is settled, the file's last key */
	const ue_secret_key *target_key;
	/* For each database.  After an error there its values are unknown, and the others go on. */
	value_counts *found;
	publication *published;
	size_t n_databases;
	uint32_t jobs; /* as asked for; a database may allow fewer connections */
	uint32_t batch_size;
	uint32_t max_rate; /* 0 for none */
	int64_t max_age;   /* in seconds, or -1 for none */
	/* The current key is younger than that, so no epoch is added.  And nothing is unfinished. */
	bool is_early;
	bool is_idle;
	history_event *events; /* for each database */
	/* The first is shared among the jobs.  Later ones wait for rows, and explain what is left. */
	int pass;
	/* No epoch was added, only since a table could not be counted. */
	bool is_in_doubt;
	/* The plan has left out values that are under no key of the file. */
	bool has_strays;
	int64_t rotated;
	int64_t reencrypted;
	bool reencryption_stopped;
	bool reencryption_met_error; /* which it has shown, and gone on from */
	bool met_diverging_chain;
	bool met_key_without_token;
	meter progress;
} rotation;

static inline uint32_t
target_epoch(const rotation *r)
{
	return ue_secret_key_name(r->target_key)->epoch;
}

static inline ue_suite
target_suite(const rotation *r)
{
	return ue_secret_key_name(r->target_key)->suite;
}

/* Under a key of the keyring that is older than the target. */
bool is_behind(const rotation *r, const key_count *t);
/* Of the keyring, but with an id and an epoch that no key of the file has. */
bool is_under_no_key(const rotation *r, const key_count *t);
bool has_token_from(const rotation *r, const ue_secret_key *source);
bool has_published_target(const rotation *r, size_t database_index);

static inline bool
is_sweepable_under(const key_count *t, const char *key_id)
{
	return t->why_not_rotated == NULL && t->key_id != NULL && strcmp(t->key_id, key_id) == 0;
}

/* plan.c: looks at everything and checks it, changing nothing.  Returns whether to add an epoch. */
bool plan_rotation(rotation *r);
void aim_at(rotation *r, const ue_secret_key *key);
/* What is wrong with the target's chain, to follow "epoch N"; or NULL. */
const char *why_chain_is_unfit(const rotation *r);
void show_plan(const rotation *r, bool adds_epoch);

/* schedule.c, for --if-older-than.  Sets is_early, and then may aim at an earlier key. */
void check_age(rotation *r);
int64_t oldest_age(const rotation *r);

/* backup.c.  The first dies if the target still awaits a backup that this run would not make. */
void require_pending_backup(const rotation *r);
void back_up_target(const rotation *r);

/* history.c.  The second returns whether the database's own count finds the rotation done. */
void begin_in_history(rotation *r, size_t database_index);
bool end_in_history(const rotation *r, size_t database_index, bool seems_done);

/* report.c.  The first returns whether the rotation is done.  The others are for --json. */
bool summarize(const rotation *r);
void set_summary(const rotation *r);
void set_summary_target(const rotation *r, const char *action);

/* new_suite.c.  The first dies if the database could not go to the suite. */
void check_new_suite(const rotation *r, size_t database_index, ue_suite suite);
void warn_of_pending_suite(const rotation *r, ue_suite suite);

/* vouching.c.  The first dies if a key of that suite must not be published. */
void check_authentication(const rotation *r, ue_suite to);
/* Whether this run must leave the values under that key alone, since they have no MAC. */
bool needs_vouching(const rotation *r, const char *key_id, ue_suite to);

/* exposure.c.  The first is for a token with MAC keys, and dies if a trigger could read that. */
void check_exposure(const value_counts *s);
void hide_token_from_log(const rotation *r, const value_counts *s);
/* Before each statement that has the token.  If not, it says why. */
bool schema_is_unchanged(database *db);

/* sweep.c.  The first returns false if the database does not answer. */
bool probe_token(const rotation *r, database *db, const ue_secret_key *source, ue_bytes token);
/* All that have values under that key, at the same time. */
void sweep_databases(rotation *r, const char *source_id, ue_bytes token);

/* spent.c: the values under source that no token takes, for their suite, budget or tags. */
void reencrypt_spent(rotation *r, const value_counts *s, const ue_secret_key *source);

#endif
