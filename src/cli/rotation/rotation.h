/* The state of ue rotate, shared by its plan (plan.c), its sweeps and its re-encryption. */
#ifndef UE_CLI_ROTATION_H
#define UE_CLI_ROTATION_H

#include "io/meter.h"
#include "db/publication.h"

/* One database. */
typedef struct rotated_database
{
	/* A connection for each job.  The first is also found.db. */
	database_list connections;
	value_counts found;
	publication published;
	/* After an error its values count as unknown, and the other databases go on. */
	bool failed;
} rotated_database;

typedef struct rotation
{
	const options *given;
	const char *name;
	keyfile file;
	ue_key_text target; /* until it is settled, the file's last key */
	const ue_secret_key *target_key;
	rotated_database *databases;
	size_t n_databases;
	uint32_t jobs; /* as asked for; a database may allow fewer connections */
	uint32_t batch_size;
	uint32_t max_rate; /* 0 for none */
	/* The first sweeps once and in parts.  Later ones wait for rows, and explain what is left. */
	int pass;
	int64_t rotated;
	int64_t reencrypted;
	bool reencryption_stopped;
	bool met_diverging_chain;
	meter progress;
} rotation;

/* Under a key of the keyring that is older than the target. */
bool is_behind(const rotation *r, const key_count *t);
bool has_published_target(const rotation *r, const rotated_database *s);

static inline bool
is_sweepable(const key_count *t)
{
	return t->kind == 'r' && t->owned;
}

/* plan.c: looks at everything and checks it, changing nothing.  Returns whether to add an epoch. */
bool plan_rotation(rotation *r);
void aim_at_last_key(rotation *r);
/* What is wrong with the target's chain, to follow "epoch N"; or NULL. */
const char *why_chain_is_unfit(const rotation *r);
void show_plan(const rotation *r, bool adds_epoch);

/* In all databases that have not failed, at the same time.  Returns whether none has. */
bool count_again(rotation *r);

/* sweep.c.  The first returns false if the database does not answer. */
bool probe_token(const rotation *r, database *db, const ue_secret_key *source, ue_bytes token);
/* All that have values under that key, at the same time. */
void sweep_databases(rotation *r, const char *source_id, ue_bytes token);

/* spent.c: the values under source that the token would refuse, for their budget or their tags. */
void reencrypt_spent(rotation *r, rotated_database *s, const ue_secret_key *source);

#endif
