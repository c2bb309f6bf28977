/* Loading the module, and its settings. */
#include "base/statement.h"

#include "utils/builtins.h"
#include "utils/guc.h"

#include "base/running.h"
#include "citus/citus.h"
#include "swap/old_snapshots.h"
#include "tables/local.h"

PG_MODULE_MAGIC;

PGDLLEXPORT void _PG_init(void);

static char *kernel_setting;

static bool
check_kernel(char **name, void **extra, GucSource source)
{
	StringInfoData choices;

	initStringInfo(&choices);
	for (size_t i = 0; ue_kernel_available(i) != NULL; i++)
	{
		if (strcmp(*name, "auto") == 0 || strcmp(*name, ue_kernel_available(i)) == 0)
			return true;
		appendStringInfo(&choices, ", %s", ue_kernel_available(i));
	}
	GUC_check_errhint("Available values on this CPU: auto%s.", choices.data);
	return false;
}

static void
assign_kernel(const char *name, void *extra)
{
	check(ue_kernel_select(name));
}

static void
assign_cache_size(int size_kb, void *extra)
{
	cache_shrink_to(size_kb);
}

void
_PG_init(void)
{
	errors_init();
	statement_init();
	running_init();
	old_snapshots_init();
	local_storage = &stored_here;
	cluster = citus_init();
	DefineCustomStringVariable("ue.kernel", "Selects the instruction set for the matrix product.",
							   "All kernels give the same results.", &kernel_setting, "auto",
							   PGC_USERSET, 0, check_kernel, assign_kernel, NULL);
	DefineCustomIntVariable(
		"ue.cache_size",
		"Sets the memory that a session keeps for expanded public keys and tokens.",
		"The running statement may hold more, up to ue.statement_cache_size.", &cache_size_kb,
		cache_size_kb, 0, MAX_KILOBYTES, PGC_USERSET, GUC_UNIT_KB, NULL, assign_cache_size, NULL);
	DefineCustomIntVariable("ue.statement_cache_size",
							"Sets the memory that one statement may hold in keys and tokens.",
							"If ue.cache_size is larger, that applies.", &statement_cache_size_kb,
							statement_cache_size_kb, 0, MAX_KILOBYTES, PGC_USERSET, GUC_UNIT_KB,
							NULL, NULL, NULL);
	MarkGUCPrefixReserved("ue");
}

ENTRY_POINT(uepg_kernel, PointerGetDatum(cstring_to_text(ue_kernel_name())));
ENTRY_POINT(uepg_version, PointerGetDatum(cstring_to_text(ue_version())));
