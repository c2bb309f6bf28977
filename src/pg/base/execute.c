#include "execute.h"

#include "access/xact.h"
#include "catalog/pg_authid.h"
#include "executor/executor.h"
#include "executor/spi.h"
#include "miscadmin.h"
#include "tcop/tcopprot.h"
#include "utils/guc.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"
#include "utils/syscache.h"

/* An error's rollback restores both the role and the settings. */
typedef struct saved_session
{
	Oid user;
	int security;
	int guc_level;
} saved_session;

static saved_session
become(Oid role)
{
	saved_session saved;

	GetUserIdAndSecContext(&saved.user, &saved.security);
	if (role != saved.user)
		SetUserIdAndSecContext(role, saved.security | SECURITY_LOCAL_USERID_CHANGE |
										 SECURITY_RESTRICTED_OPERATION);
	saved.guc_level = NewGUCNestLevel();
	return saved;
}

static void
set_until_restored(const char *setting, const char *value)
{
	(void) set_config_option(setting, value, PGC_SUSET, PGC_S_SESSION, GUC_ACTION_SAVE, true, 0,
							 false);
}

static void
restore(saved_session saved)
{
	AtEOXact_GUC(false, saved.guc_level);
	SetUserIdAndSecContext(saved.user, saved.security);
}

static Query *
analyze(const char *sql, ParamListInfo parameters)
{
	saved_session caller = become(BOOTSTRAP_SUPERUSERID);
	Oid types[MAX_PARAMETERS];

	for (int i = 0; i < parameters->numParams; i++)
		types[i] = parameters->params[i].ptype;
	set_until_restored("search_path", "pg_catalog, pg_temp");
	/* Should that role have been demoted, a policy is an error and never a filter. */
	set_until_restored("row_security", "off");

	List *queries = pg_analyze_and_rewrite_fixedparams(linitial(pg_parse_query(sql)), sql, types,
													   parameters->numParams, NULL);

	restore(caller);
	if (list_length(queries) != 1)
		elog(ERROR, "a rule has rewritten \"%s\"", sql);
	return linitial(queries);
}

/* As a view does.  For a foreign table that role would also choose the user mapping. */
static void
check_privileges_as(PlannedStmt *planned, Oid role)
{
	ListCell *cell;

	foreach (cell, PRIVILEGE_CHECKS(planned))
	{
		PRIVILEGE_CHECK *check = lfirst(cell);

		if (get_rel_relkind(check->relid) != RELKIND_FOREIGN_TABLE)
			check->checkAsUser = role;
	}
}

static PlannedStmt *
plan(Oid role, Query *query, const char *sql)
{
	saved_session caller = become(role);

	/* Rows are wanted by their place.  The penalty for a sequential scan would bring in JIT. */
	set_until_restored("enable_tidscan", "on");
	set_until_restored("enable_seqscan", "off");
	set_until_restored("jit", "off");

	PlannedStmt *planned = pg_plan_query(query, sql, 0, NULL);

	restore(caller);
	check_privileges_as(planned, BOOTSTRAP_SUPERUSERID);
	return planned;
}

typedef struct destination
{
	DestReceiver base;
	const sql_query *query;
	MemoryContext row_memory;
} destination;

static bool
receive_row(TupleTableSlot *row, DestReceiver *self)
{
	const destination *d = (destination *) self;
	MemoryContext executor = MemoryContextSwitchTo(d->row_memory);

	slot_getallattrs(row);

	bool more = d->query->receive == NULL || d->query->receive(row, d->query->argument);

	MemoryContextSwitchTo(executor);
	MemoryContextReset(d->row_memory);
	return more;
}

static void
run(Oid role, PlannedStmt *planned, const sql_query *query, ParamListInfo parameters)
{
	saved_session caller = become(role);
	destination rows = {
		*None_Receiver, query,
		AllocSetContextCreate(CurrentMemoryContext, "ue query row", ALLOCSET_DEFAULT_SIZES)};
	QueryDesc *running = CreateQueryDesc(planned, query->sql, GetActiveSnapshot(), InvalidSnapshot,
										 &rows.base, parameters, NULL, 0);

	rows.base.receiveSlot = receive_row;
	ExecutorStart(running, 0);
	ExecutorRun(running, ForwardScanDirection, 0 EXECUTE_ONCE);
	ExecutorFinish(running);
	ExecutorEnd(running);
	FreeQueryDesc(running);
	restore(caller);
}

static ParamListInfo
bind_parameters(const sql_parameter *given)
{
	int count = 0;

	while (count < MAX_PARAMETERS && OidIsValid(given[count].type))
		count++;

	ParamListInfo bound = makeParamList(count);

	for (int i = 0; i < count; i++)
		bound->params[i] = (ParamExternData){.value = given[i].value, .ptype = given[i].type};
	return bound;
}

void
execute_as(Oid role, const sql_query *query)
{
	MemoryContext memory =
		AllocSetContextCreate(CurrentMemoryContext, "ue query", ALLOCSET_DEFAULT_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(memory);
	ParamListInfo parameters = bind_parameters(query->parameters);

	PushCopiedSnapshot(query->snapshot);

	Query *analyzed = analyze(query->sql, parameters);
	bool writes = analyzed->commandType != CMD_SELECT;

	if (writes)
	{
		CommandCounterIncrement();
		UpdateActiveSnapshotCommandId();
	}
	run(role, plan(role, analyzed, query->sql), query, parameters);
	if (writes)
		CommandCounterIncrement();
	PopActiveSnapshot();
	MemoryContextSwitchTo(caller);
	MemoryContextDelete(memory);
}

typedef struct text_rows
{
	MemoryContext memory;
	List *rows;
} text_rows;

static bool
keep_row(TupleTableSlot *slot, void *argument)
{
	text_rows *kept = argument;
	MemoryContext caller = MemoryContextSwitchTo(kept->memory);
	char **row = palloc0(slot->tts_nvalid * sizeof *row);

	for (int i = 0; i < slot->tts_nvalid; i++)
		if (!slot->tts_isnull[i])
			row[i] = TextDatumGetCString(slot->tts_values[i]);
	kept->rows = lappend(kept->rows, row);
	MemoryContextSwitchTo(caller);
	return true;
}

List *
execute_for_texts(Oid role, sql_query query)
{
	text_rows kept = {CurrentMemoryContext};

	query.receive = keep_row;
	query.argument = &kept;
	execute_as(role, &query);
	return kept.rows;
}

/*
 * GRANT ALL lets a role add triggers and foreign keys, whose code would run as our tables' owner.
 * Only that owner can make a trigger fire on a replica.
 */
void
execute_on_catalog(Oid relation, sql_query query)
{
	saved_session caller = become(GetUserId());

	set_until_restored("session_replication_role", "replica");
	query.snapshot = GetLatestSnapshot();
	execute_as(relation_owner(relation), &query);
	restore(caller);
}

void
execute_utility(const char *sql)
{
	SPI_connect();
	if (SPI_execute(sql, false, 0) != SPI_OK_UTILITY)
		elog(ERROR, "could not run \"%s\"", sql);
	SPI_finish();
}

Oid
relation_owner(Oid relation)
{
	return GetSysCacheOid1(RELOID, Anum_pg_class_relowner, ObjectIdGetDatum(relation));
}

bool
caller_owns(Oid relation)
{
	return has_privs_of_role(GetUserId(), relation_owner(relation));
}
