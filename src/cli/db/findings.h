/* The values that fail a check: a few rows and a count, for each column and cause. */
#ifndef UE_CLI_DB_FINDINGS_H
#define UE_CLI_DB_FINDINGS_H

#include "query.h"

typedef struct finding
{
	const database *db;
	const char *table; /* the topmost, so that partitions do not multiply the report */
	const char *column;
	const char *cause; /* a stable word or two, with underscores */
} finding;

typedef struct findings
{
	struct finding_count *at;
	size_t count;
} findings;

/* The relation is the partition or shard that has the row.  The ctid may be NULL. */
void add_finding(findings *all, finding found, const char *relation, const char *ctid,
				 const char *problem);
void report_findings(const findings *all);

#endif
