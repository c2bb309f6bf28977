/*
 * What Citus's catalogs say: which tables are shells, where their shards lie, and how to reach a
 * node.
 */
#ifndef UEPG_METADATA_H
#define UEPG_METADATA_H

#include "remote.h"

#include "utils/snapshot.h"

/* One copy of one shard.  Moving it makes a new one, with another id. */
typedef struct placement
{
	int64 id;
	int64 shard;
	int node;
	const char *name; /* quoted and qualified */
	bool is_replicated;
	bool is_first; /* of its shard */
} placement;

bool citus_is_installed(void);
/* Whether the table's rows are in shards.  Reference tables and Citus's local ones are such too. */
bool citus_holds_rows_of(Oid relation, Snapshot snapshot);
/* The OIDs of the shards that this database stores, or of those that have been moved away. */
List *citus_local_shards(bool only_orphans);
/* As of now, by shard.  It throws if a shard has none.  A table that is not locked may be gone. */
List *citus_placements(Oid relation, bool missing_ok);
bool same_placements(const List *a, const List *b);
/* Lists of placements that one statement can take: those on one node, and if asked, of one kind. */
List *group_placements(const List *placements, bool by_kind);
/* As an array literal. */
const char *names_of_placements(const List *placements);
/* The ids of the other nodes, if this is a coordinator. */
List *citus_workers(bool with_disabled);
/* On a worker, the coordinator's id, or 0 if Citus does not know it.  Elsewhere -1. */
int citus_coordinator(void);
/* As an array literal. */
const char *citus_shard_ids_on(int node);

/*
 * As the role that owns Citus, with Citus's own settings for connections, as it does for its
 * metadata.  So the caller decides who may ask.
 */
remote *citus_start(int node, remote_statement statement);

#endif
