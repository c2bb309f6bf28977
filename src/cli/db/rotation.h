/* The state of ue rotate, shared by its plan (plan.c), its sweeps and its re-encryption. */
#ifndef UE_CLI_DB_ROTATION_H
#define UE_CLI_DB_ROTATION_H

#include "meter.h"
#include "survey.h"

/* One database. */
typedef struct site
{
	/* A connection for each job.  The first is also found.db. */
	database_list crew;
	survey found;
	publication published;
	/* After an error its values count as unknown, and the other databases go on. */
	bool failed;
} site;

typedef struct rotation
{
	const options *given;
	const char *name;
	keyfile file;
	ue_key_label target; /* until it is settled, the file's last key */
	const ue_secret_key *target_key;
	site *sites;
	size_t n_sites;
	uint32_t jobs;
	uint32_t batch_size;
	uint32_t max_rate; /* 0 for none */
	/* The first sweeps once and in parts.  Later ones wait for rows, and explain what is left. */
	int pass;
	int64_t rotated;
	int64_t reencrypted;
	bool reencryption_stopped;
	meter progress;
} rotation;

/* Under a key of the keyring that is older than the target. */
bool is_behind(const rotation *r, const tally *t);
bool has_published_target(const rotation *r, const site *s);

static inline bool
is_sweepable(const tally *t)
{
	return t->kind == 'r' && t->owned;
}

/* plan.c: looks at everything and checks it, changing nothing.  Returns whether to add an epoch. */
bool plan_rotation(rotation *r);
void aim_at_last_key(rotation *r);
void show_plan(const rotation *r, bool adds_epoch);

/* sweep.c */
void probe_token(const rotation *r, database *db, const ue_secret_key *source, ue_bytes token);
void sweep_site(rotation *r, site *s, const char *source_id, ue_bytes token);

/* reencrypt.c: the values under source that the token would refuse. */
void reencrypt_spent(rotation *r, site *s, const ue_secret_key *source);

#endif
