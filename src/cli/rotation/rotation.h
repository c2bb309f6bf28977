/* The state of ue rotate, shared by its plan (plan.c), its sweeps and its re-encryption. */
#ifndef UE_CLI_ROTATION_H
#define UE_CLI_ROTATION_H

#include "io/meter.h"
#include "db/errands.h"
#include "db/tenancy.h"

/* A rotation's row in one database's history. */
typedef struct history_event
{
	int64_t id; /* 0 if there is none */
	bool is_done;
} history_event;

/* One keyring's part of the run. */
typedef struct rotation
{
	struct rotation_run *run;
	tenant *of;
	const options *given;
	const char *name;
	keyfile file;
	ue_key_text target; /* until it is settled, the file's last key */
	const ue_secret_key *target_key;
	/* For each database.  The counts are the run's. */
	value_counts *found;
	publication *published;
	history_event *events;
	size_t n_databases;
	/* The current key is too young, so no epoch is added.  And nothing is unfinished. */
	bool is_early;
	bool is_idle;
	bool adds_epoch;
	/* No epoch was added, only since a table could not be counted. */
	bool is_in_doubt;
	/* The plan has left out values that are under no key of the file. */
	bool has_strays;
	/* How far it has come. */
	bool is_published;
	bool is_in_history;
	bool has_met_values;
	bool reencryption_stopped;
} rotation;

/* Taking a keyring's values from one of its keys to the target. */
typedef struct move
{
	rotation *r;
	const ue_secret_key *source;
	ue_key_text from;
} move;

/* The moves that share a reading of the tables.  A lone keyring's moves go one at a time. */
typedef struct move_group
{
	move *at;
	size_t count;
	text tokens;  /* a binary array; or, for a lone keyring, its token */
	size_t bytes; /* of the tokens, and of what stands in for them */
} move_group;

typedef struct rotation_run
{
	const options *given;
	tenant_list *tenants;
	rotation *at;
	size_t count;
	/* For each database.  After an error there its values are unknown, and the others go on. */
	value_counts *found;
	int64_t *rotated_in;
	size_t n_databases;
	uint32_t jobs; /* as asked for; a database may allow fewer connections */
	uint32_t batch_size;
	uint32_t max_rate; /* 0 for none */
	int64_t max_age;   /* in seconds, or -1 for none */
	bool has_checked_exposure;
	double publish_not_before;
	/* The first is shared among the jobs.  Later ones wait for rows, and explain what is left. */
	int pass;
	double count_not_before;
	move_group group;
	/* While the server sweeps for one group, the next is formed through further connections. */
	errand *sweeps;
	size_t n_sweeps;
	database **aside;
	/* The token last made, which has been tried in every database. */
	const ue_secret_key *token_source;
	handles *token;
	int64_t rotated;
	int64_t reencrypted;
	bool reencryption_met_error; /* which it has shown, and gone on from */
	bool met_diverging_chain;
	bool met_key_without_token;
	meter progress;
} rotation_run;

/* Those that have work to do, and have not failed. */
/* NOLINTBEGIN(bugprone-macro-parentheses): it is a declaration */
#define FOR_EACH_ROTATION(r, run)                                                                  \
	for (rotation *r = (run)->at; r < (run)->at + (run)->count; r++)                               \
		if (r->is_idle || r->of->failed)                                                           \
		{                                                                                          \
		}                                                                                          \
		else

/* NOLINTEND(bugprone-macro-parentheses) */

static inline bool
is_for_folder(const rotation_run *run)
{
	return run->tenants->folder != NULL;
}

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

/* run.c.  A step that dies costs only its tenant. */
void take_step(const rotation_run *run, void (*step)(rotation *r));
size_t rotations_left(const rotation_run *run);
/* Looks at everything and checks it, changing nothing. */
void plan_run(rotation_run *run);

/* plan.c: the steps of that, for one keyring.  The first two follow a count. */
void check_and_aim(rotation *r);
void judge_idleness(rotation *r);
void plan_rotation(rotation *r);
void aim_at(rotation *r, const ue_secret_key *key);
/* What is wrong with the target's chain, to follow "epoch N"; or NULL. */
const char *why_chain_is_unfit(const rotation *r);
void show_plan(rotation *r);

/* schedule.c, for --if-older-than.  Sets is_early, and then may aim at an earlier key. */
void check_age(rotation *r);
int64_t oldest_age(const rotation *r);

/* backup.c.  The first dies if the target still awaits a backup that this run would not make. */
void require_pending_backup(const rotation *r);
void back_up_targets(const rotation_run *run);
/* Each dies unless the file still has the target.  The second is for a key that may be in use. */
void check_file_is_left(rotation *r);
void save_target_if_lost(rotation *r);

/* passes.c: publishes the targets, and moves the values. */
void run_passes(rotation_run *run);

/* history.c.  The second takes each event's is_done back unless the database's own count agrees. */
void begin_in_history(const rotation_run *run);
void end_in_history(const rotation_run *run, size_t database_index);

/* report.c.  The first returns whether the run is done.  The last is for --json. */
bool summarize(const rotation_run *run);
void summarize_idleness(const rotation_run *run);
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
void hide_tokens_from_log(const rotation_run *run, const value_counts *s);
/* Before each statement that has a token.  If not, it says why. */
bool schema_is_unchanged(database *db);

/* sweep.c.  The first returns false if the database does not answer. */
bool probe_token(const rotation *r, database *db, const ue_secret_key *source, ue_bytes token);
/*
 * In all databases that have values for the group's tokens, at the same time.  The sweep may go on
 * after start_sweep() returns, and until finish_sweep() only idle_connection() may be used.
 */
void start_sweep(rotation_run *run, bool has_next_group);
void finish_sweep(rotation_run *run);
database *idle_connection(const rotation_run *run, size_t database_index);
/* If that is a further connection, and is lost.  Then the sweep is finished when this returns. */
bool drop_broken_connection(rotation_run *run, size_t database_index);

/* spent.c: the group's values that no token takes, for their suite, budget or tags. */
void reencrypt_spent(rotation_run *run, const value_counts *s);

#endif
