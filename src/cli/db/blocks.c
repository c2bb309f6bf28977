#include <stdlib.h>

#include "extents.h"

static const char of_table[] = "SELECT 0, pg_catalog.pg_relation_size($1::pg_catalog.regclass), "
							   "pg_catalog.current_setting('block_size')";
/* A node that does not answer has an error for its size, and reading it will say so. */
static const char of_shards[] =
	"SELECT placementid, CASE WHEN success THEN result ELSE '1' END, "
	"pg_catalog.current_setting('block_size'), pg_catalog.format('%s on %s:%s', "
	"pg_catalog.shard_name($1::pg_catalog.regclass, shardid), nodename, nodeport) "
	"FROM pg_catalog.pg_dist_shard JOIN pg_catalog.pg_dist_shard_placement USING (shardid) "
	"LEFT JOIN pg_catalog.run_command_on_placements($1::pg_catalog.regclass, "
	"'SELECT pg_catalog.pg_relation_size(%L)') USING (shardid, nodename, nodeport) "
	"WHERE logicalrelid::pg_catalog.oid == $1::pg_catalog.regclass::pg_catalog.oid";

extent_list
extents_of(database *db, const key_count *table)
{
	const rows *r =
		database_try(db, QUERY(table->is_sharded ? of_shards : of_table, TEXT(table->oid)));
	extent_list extents = {0};

	for (int i = 0; r != NULL && i < r->count; i++)
	{
		int64_t first = row_number(r, i, 0) << 32;
		int64_t block_size = row_number(r, i, 2);
		int64_t blocks = (row_number(r, i, 1) + block_size - 1) / block_size;

		*ARRAY_ADD(extents.at, extents.count) =
			(extent){table->is_sharded ? row_text(r, i, 3) : table->table, first,
					 first + (table->kind == 'f' ? 1 : blocks)};
	}
	return extents;
}
