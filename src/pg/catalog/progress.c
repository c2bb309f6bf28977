#include "progress.h"

#include "catalog/pg_type.h"
#include "miscadmin.h"
#include "utils/builtins.h"

#include "base/extension.h"
#include "base/execute.h"
#include "base/transaction.h"

#define KEPT_CALLS 1000

progress
progress_claim(Oid schema)
{
	progress p = {.schema = schema};

	do
	{
		if (!pg_strong_random(&p.id, sizeof p.id))
			ereport(ERROR, errcode(ERRCODE_SYSTEM_ERROR), errmsg("could not generate random bytes"),
					errhidesecrets());
		p.id >>= 1;
	} while (!advisory_try_lock(p.id));
	return p;
}

void
progress_release(const progress *p)
{
	advisory_unlock(p->id);
}

static const char *
rotations(const progress *p)
{
	return extension_name(p->schema, "ue_rotations");
}

static void
run(const progress *p, const char *sql, parameters given)
{
	run_as_owner_of(extension_relation(p->schema, "ue_rotations"), sql, given);
}

void
progress_start(const progress *p, const ue_info *token)
{
	ue_key_label from = ue_label(&token->old_key);
	ue_key_label to = ue_label(&token->key);

	run(p,
		psprintf("DELETE FROM %s WHERE id OPERATOR(pg_catalog.=) ANY (SELECT id FROM %s WHERE id "
				 "OPERATOR(pg_catalog.=) ANY (SELECT id FROM %s ORDER BY updated_at DESC OFFSET "
				 "%d) FOR UPDATE SKIP LOCKED)",
				 rotations(p), rotations(p), rotations(p), KEPT_CALLS - 1),
		(parameters){0});
	run(p,
		psprintf("INSERT INTO %s (id, pid, role, old_keyring, old_epoch, old_key_id, keyring, "
				 "epoch, key_id) VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9)",
				 rotations(p)),
		(parameters){
			9,
			{INT8OID, INT4OID, TEXTOID, TEXTOID, INT8OID, TEXTOID, TEXTOID, INT8OID, TEXTOID},
			{UInt64GetDatum(p->id), Int32GetDatum(MyProcPid),
			 CStringGetTextDatum(GetUserNameFromId(GetUserId(), false)),
			 CStringGetTextDatum(from.keyring), Int64GetDatum(token->old_key.epoch),
			 CStringGetTextDatum(from.id), CStringGetTextDatum(to.keyring),
			 Int64GetDatum(token->key.epoch), CStringGetTextDatum(to.id)}});
}

void
progress_report(const progress *p, const char *table, int64 blocks_done, int64 blocks_total)
{
	run(p,
		psprintf("UPDATE %s SET updated_at = DEFAULT, rotated = $2, relation = $3, blocks_done = "
				 "$4, blocks_total = $5 WHERE id OPERATOR(pg_catalog.=) $1",
				 rotations(p)),
		(parameters){5,
					 {INT8OID, INT8OID, TEXTOID, INT8OID, INT8OID},
					 {UInt64GetDatum(p->id), Int64GetDatum(p->rotated), CStringGetTextDatum(table),
					  Int64GetDatum(blocks_done), Int64GetDatum(blocks_total)}});
}

void
progress_finish(const progress *p, const char *outcome, int64 remaining)
{
	run(p,
		psprintf("UPDATE %s SET updated_at = DEFAULT, outcome = $3, relation = NULL, blocks_done = "
				 "NULL, blocks_total = NULL, remaining = %s WHERE id OPERATOR(pg_catalog.=) $1",
				 rotations(p), remaining < 0 ? "NULL" : "$2"),
		(parameters){
			3,
			{INT8OID, INT8OID, TEXTOID},
			{UInt64GetDatum(p->id), Int64GetDatum(remaining), CStringGetTextDatum(outcome)}});
}
