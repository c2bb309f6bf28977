#include "execute.h"

#include "miscadmin.h"
#include "utils/guc.h"
#include "utils/snapmgr.h"

#include "tables/columns.h"

saved_role
role_become(Oid role)
{
	saved_role saved;

	GetUserIdAndSecContext(&saved.user, &saved.security);
	if (role != saved.user)
		SetUserIdAndSecContext(role, saved.security | SECURITY_LOCAL_USERID_CHANGE |
										 SECURITY_RESTRICTED_OPERATION);
	saved.guc_level = NewGUCNestLevel();
	return saved;
}

void
role_restore(saved_role saved)
{
	AtEOXact_GUC(false, saved.guc_level);
	SetUserIdAndSecContext(saved.user, saved.security);
}

void
run_as_owner_of(Oid relation, const char *sql, parameters given)
{
	saved_role caller = role_become(table_owner(relation));
	SPIPlanPtr plan = SPI_prepare(sql, given.count, given.types);

	if (plan == NULL || SPI_execute_snapshot(plan, given.values, NULL, GetLatestSnapshot(),
											 InvalidSnapshot, false, true, 0) < 0)
		elog(ERROR, "could not run \"%s\"", sql);
	SPI_freeplan(plan);
	role_restore(caller);
}
