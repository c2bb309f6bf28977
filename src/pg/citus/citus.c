#include "citus.h"

#include "commands/defrem.h"
#include "utils/guc.h"
#include "utils/rel.h"

#include "base/subxact.h"
#include "shard_sweep.h"
#include "shards.h"
#include "strays.h"
#include "worker_fences.h"
#include "worker_keys.h"

static const char *
update_obstacle(Relation table)
{
	if (table->rd_rel->relam < FirstNormalObjectId ||
		table->rd_rel->relam != get_am_oid("columnar", true))
		return NULL;
	return "The table is columnar, and takes no UPDATE: convert it with "
		   "alter_table_set_access_method().";
}

static List *
shards_here(void)
{
	return citus_local_shards(false);
}

static const storage in_shards = {
	true,         count_in_shards,   extents_of_shards, read_shard, replace_in_shard,
	sweep_shards, has_unswept_shards};

static const cluster_operations citus = {&in_shards,          citus_holds_rows_of,
										 shards_here,         update_obstacle,
										 describe_strays,     copy_key_to_workers_at_commit,
										 retire_on_workers,   workers_have_retired,
										 unretire_on_workers, ask_coordinator_for_oldest_keys};

/* Citus can only be preloaded.  It sends its workers a SAVEPOINT even in the midst of a COPY. */
const cluster_operations *
citus_init(void)
{
	subxact_reaches_other_servers = GetConfigOption("citus.version", true, false) != NULL;
	return &citus;
}
