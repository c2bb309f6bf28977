#include "execute.h"

#include "access/xact.h"
#include "access/transam.h"
#include "catalog/namespace.h"
#include "catalog/pg_authid.h"
#include "executor/executor.h"
#include "executor/spi.h"
#include "miscadmin.h"
#include "nodes/nodeFuncs.h"
#include "parser/analyze.h"
#include "tcop/tcopprot.h"
#include "utils/guc.h"
#include "utils/inval.h"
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

void
fail_for_change(const char *what)
{
	ereport(ERROR, errcode(ERRCODE_T_R_SERIALIZATION_FAILURE),
			errmsg("%s was renamed or changed meanwhile", what), errhidestmt(true));
}

static bool
is_written_cast(const Node *node)
{
	return (IsA(node, RelabelType) &&
			((RelabelType *) node)->relabelformat == COERCE_EXPLICIT_CAST) ||
		   (IsA(node, CoerceViaIO) &&
			((CoerceViaIO *) node)->coerceformat == COERCE_EXPLICIT_CAST) ||
		   (IsA(node, ArrayCoerceExpr) &&
			((ArrayCoerceExpr *) node)->coerceformat == COERCE_EXPLICIT_CAST) ||
		   (IsA(node, CoerceToDomain) &&
			((CoerceToDomain *) node)->coercionformat == COERCE_EXPLICIT_CAST);
}

static bool
is_meant(Oid object, Oid schema, const Oid meant[2])
{
	return schema == PG_CATALOG_NAMESPACE || object == meant[0] || object == meant[1];
}

static bool
has_stranger(Node *node, void *argument)
{
	const meant_objects *means = argument;

	if (node == NULL)
		return false;
	if (IsA(node, Query))
		return query_tree_walker((Query *) node, WALKER(has_stranger), argument,
								 QTW_EXAMINE_RTES_BEFORE);
	if (IsA(node, RangeTblEntry))
	{
		Oid relation = ((RangeTblEntry *) node)->relid;

		return OidIsValid(relation) &&
			   !is_meant(relation, get_rel_namespace(relation), means->relations);
	}

	Oid function = IsA(node, FuncExpr) ? ((FuncExpr *) node)->funcid : InvalidOid;
	Oid type = is_written_cast(node) ? exprType(node) : InvalidOid;

	return (OidIsValid(function) &&
			!is_meant(function, get_func_namespace(function), means->functions)) ||
		   (type >= FirstNormalObjectId && type != means->cast_type &&
			type != get_array_type(means->cast_type)) ||
		   expression_tree_walker(node, WALKER(has_stranger), argument);
}

static void
check_identities(Query *query, const meant_objects *means)
{
	Oid first = means->relations[0];
	bool is_right =
		!has_stranger((Node *) query, (void *) means) &&
		(!OidIsValid(first) || linitial_node(RangeTblEntry, query->rtable)->relid == first);

	foreach_ptr (const meant_column, column, means->columns)
		is_right = is_right && get_attnum(first, column->name) == column->number &&
				   get_atttype(first, column->number) == column->type;
	if (!is_right)
		fail_for_change(relation_name(first));
}

static Query *
analyze(const sql_query *query, ParamListInfo parameters)
{
	saved_session caller = become(BOOTSTRAP_SUPERUSERID);
	Oid types[MAX_PARAMETERS];

	for (int i = 0; i < parameters->numParams; i++)
		types[i] = parameters->params[i].ptype;
	set_until_restored("search_path", "pg_catalog, pg_temp");
	/* Should that role have been demoted, a policy is an error and never a filter. */
	set_until_restored("row_security", "off");

	Query *analyzed = parse_analyze_fixedparams(linitial(pg_parse_query(query->sql)), query->sql,
												types, parameters->numParams, NULL);

	check_identities(analyzed, &query->means);

	List *queries = pg_rewrite_query(analyzed);

	restore(caller);
	if (list_length(queries) != 1)
		elog(ERROR, "a rule has rewritten \"%s\"", query->sql);
	return linitial(queries);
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
	/* As for a view.  For a foreign table that role would also choose the user mapping. */
	foreach_ptr (PRIVILEGE_CHECK, check, PRIVILEGE_CHECKS(planned))
		if (get_rel_relkind(check->relid) != RELKIND_FOREIGN_TABLE)
			check->checkAsUser = BOOTSTRAP_SUPERUSERID;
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

	Query *analyzed = analyze(query, parameters);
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

static Oid catalog_being_written;

bool
catalog_write_is_ours(Oid relation)
{
	return relation == catalog_being_written;
}

/*
 * GRANT ALL lets a role add triggers and foreign keys, whose code would run as our tables' owner.
 * Only that owner can make a trigger fire on a replica.
 */
void
execute_on_catalog(Oid relation, sql_query query)
{
	saved_session caller = become(GetUserId());
	Oid outer = catalog_being_written;

	set_until_restored("session_replication_role", "replica");
	query.snapshot = GetLatestSnapshot();
	query.means.relations[0] = relation;
	catalog_being_written = relation;
	PG_TRY();
	{
		execute_as(relation_owner(relation), &query);
	}
	PG_FINALLY();
	{
		catalog_being_written = outer;
	}
	PG_END_TRY();
	restore(caller);
}

/* As a foreign key would: the name is in a unique index, so renaming waits for this row lock. */
void
hold_schema_name(Oid schema)
{
	List *rows = execute_for_texts(
		BOOTSTRAP_SUPERUSERID,
		(sql_query){"SELECT nspname::text FROM pg_namespace WHERE oid = $1 FOR KEY SHARE",
					{{OIDOID, ObjectIdGetDatum(schema)}},
					GetLatestSnapshot()});

	/* A rename is visible a moment before its invalidations are sent. */
	AcceptInvalidationMessages();

	const char *cached = get_namespace_name(schema);

	if (rows == NIL || cached == NULL || strcmp(cached, *(char **) linitial(rows)) != 0 ||
		get_namespace_oid(cached, true) != schema)
		fail_for_change("a schema");
}

/* Event triggers run as the role too, so another role's get no search path of the caller's. */
void
execute_utility(Oid role, const char *sql)
{
	saved_session caller = become(role);

	if (role != caller.user)
		set_until_restored("search_path", "pg_catalog, pg_temp");
	SPI_connect();
	if (SPI_execute(sql, false, 0) != SPI_OK_UTILITY)
		elog(ERROR, "could not run \"%s\"", sql);
	SPI_finish();
	restore(caller);
}

const char *
relation_name(Oid relation)
{
	const char *name = get_rel_name(relation);

	if (name == NULL)
		return psprintf("relation %u", relation);
	return quote_qualified_identifier(get_namespace_name(get_rel_namespace(relation)), name);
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
