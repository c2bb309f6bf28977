/*
 * The extension's SQL of 1.0 and 1.1 lacks ue_survey, ue_owner and ue_extents.  These give the same
 * columns from the catalogs, and say less.
 */
#ifndef UE_CLI_DB_OLD_SQL_H
#define UE_CLI_DB_OLD_SQL_H

#include "query.h"

/* Each is for a FROM list.  The second is for a reading, beside a row "k" of ue_keys. */
const char *old_survey(database *db);
const char *old_owner(const database *db);
/* Whether the caller still owns the keyrings that the survey counted.  It needs a new snapshot. */
bool old_survey_holds(database *db);
rows *old_extents_of(database *db, const char *oid);

#endif
