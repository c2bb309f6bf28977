#include "progress.h"

#include "miscadmin.h"

#include "base/execute.h"
#include "base/extension.h"
#include "base/transaction.h"

#define KEPT_CALLS 1000

progress
progress_claim(Oid schema)
{
	progress p = {.schema = schema};

	do
	{
		fill_with_random(&p.id, sizeof p.id);
		p.id >>= 1;
	} while (!advisory_try_lock(p.id));
	return p;
}

static const char *
rotations(const progress *p)
{
	return extension_name(p->schema, "ue_rotations");
}

static void
run(const progress *p, sql_query query)
{
	execute_on_catalog(extension_relation(p->schema, "ue_rotations"), query);
}

void
progress_start(const progress *p, const ue_info *token)
{
	ue_key_text from = token != NULL ? ue_key_to_text(&token->old_key) : (ue_key_text){0};
	ue_key_text to = token != NULL ? ue_key_to_text(&token->key) : (ue_key_text){0};

	run(p, (sql_query){psprintf("DELETE FROM %1$s WHERE id IN (SELECT id FROM %1$s WHERE id IN ("
								"SELECT id FROM %1$s ORDER BY updated_at DESC OFFSET $1) "
								"FOR UPDATE SKIP LOCKED)",
								rotations(p)),
					   {INT8_PARAMETER(KEPT_CALLS - 1)}});
	run(p, (sql_query){
			   psprintf("INSERT INTO %s (id, pid, role, old_keyring, old_epoch, old_key_id, "
						"keyring, epoch, key_id) VALUES ($1, $2, $3, nullif($4, ''), "
						"nullif($5, -1), nullif($6, ''), nullif($7, ''), nullif($8, -1), "
						"nullif($9, ''))",
						rotations(p)),
			   {INT8_PARAMETER(p->id), INT8_PARAMETER(MyProcPid),
				TEXT_PARAMETER(GetUserNameFromId(GetUserId(), false)), TEXT_PARAMETER(from.keyring),
				INT8_PARAMETER(token != NULL ? (int64) token->old_key.epoch : -1),
				TEXT_PARAMETER(from.id), TEXT_PARAMETER(to.keyring),
				INT8_PARAMETER(token != NULL ? (int64) token->key.epoch : -1),
				TEXT_PARAMETER(to.id)}});
}

void
progress_report(const progress *p, int64 rotated_now, const char *table, int64 blocks_done,
				int64 blocks_total)
{
	run(p, (sql_query){psprintf("UPDATE %s SET updated_at = DEFAULT, rotated = $2, relation = $3, "
								"blocks_done = $4, blocks_total = $5 WHERE id = $1",
								rotations(p)),
					   {INT8_PARAMETER(p->id), INT8_PARAMETER(p->rotated + rotated_now),
						TEXT_PARAMETER(table), INT8_PARAMETER(blocks_done),
						INT8_PARAMETER(blocks_total)}});
}

void
progress_finish(const progress *p, const char *outcome, int64 remaining)
{
	run(p,
		(sql_query){psprintf("UPDATE %s SET updated_at = DEFAULT, outcome = $2, relation = NULL, "
							 "blocks_done = NULL, blocks_total = NULL, "
							 "remaining = nullif($3, -1) WHERE id = $1",
							 rotations(p)),
					{INT8_PARAMETER(p->id), TEXT_PARAMETER(outcome), INT8_PARAMETER(remaining)}});
}
