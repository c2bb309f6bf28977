/* PostgreSQL's headers, and all that differs between its versions.  Include this first. */
#ifndef UEPG_COMPAT_H
#define UEPG_COMPAT_H

#include "postgres.h"

#include <limits.h>

#include "catalog/pg_namespace.h"
#include "catalog/pg_proc.h"
#include "fmgr.h"
#include "nodes/plannodes.h"
#include "utils/acl.h"

#if PG_VERSION_NUM < 150000
#error "ue needs PostgreSQL 15 or later"
#endif

#if PG_VERSION_NUM >= 160000
#include "nodes/miscnodes.h"
#include "varatt.h"
#define WALKER(function) (function)
#define PRIVILEGE_CHECK RTEPermissionInfo
#define PRIVILEGE_CHECKS(plan) ((plan)->permInfos)
#define pg_namespace_aclcheck(schema, role, mode)                                                  \
	object_aclcheck(NamespaceRelationId, schema, role, mode)
#define pg_proc_aclcheck(function, role, mode)                                                     \
	object_aclcheck(ProcedureRelationId, function, role, mode)
#else
/* Input functions can only throw. */
#define errsave(context, ...)                                                                      \
	do                                                                                             \
	{                                                                                              \
		(void) (context);                                                                          \
		ereport(ERROR, __VA_ARGS__);                                                               \
	} while (0)
#define WALKER(function) ((bool (*)())(function))
#define PRIVILEGE_CHECK RangeTblEntry
#define PRIVILEGE_CHECKS(plan) ((plan)->rtable)
#endif

#if PG_VERSION_NUM < 170000
/* The outer loop runs once, and is there to declare the variable. */
#define FOREACH_WITH(declaration, var, list, nth)                                                  \
	for (ForEachState var##__state = {list, 0}; var##__state.l != NIL; var##__state.l = NIL)       \
		for (declaration; var##__state.i < list_length(var##__state.l) &&                          \
						  ((var) = nth(var##__state.l, var##__state.i), true);                     \
			 var##__state.i++)
/* NOLINTBEGIN(bugprone-macro-parentheses): these are declarations */
#define foreach_ptr(type, var, list) FOREACH_WITH(type *var, var, list, list_nth)
#define foreach_oid(var, list) FOREACH_WITH(Oid var, var, list, list_nth_oid)
#define foreach_int(var, list) FOREACH_WITH(int var, var, list, list_nth_int)
/* NOLINTEND(bugprone-macro-parentheses) */
#define LOCK_HOLDER(lock) ((VirtualTransactionId){(lock)->backend, (lock)->lxid})
#else
#define LOCK_HOLDER(lock) ((lock)->vxid)
#endif

/* Whether a parallel worker or its leader may start a subtransaction. */
#define SUBTRANSACTIONS_IN_PARALLEL_MODE (PG_VERSION_NUM >= 170000)

/* Before that, a server that has loaded auto_explain refuses the setting. */
#if PG_VERSION_NUM >= 160000
#define AUTO_EXPLAIN_HIDES_PARAMETERS " -c auto_explain.log_parameter_max_length=0"
#else
#define AUTO_EXPLAIN_HIDES_PARAMETERS ""
#endif

#if PG_VERSION_NUM >= 180000
#define CHECK_STATES(table) ((table)->ri_CheckConstraintExprs)
#define EXECUTE_ONCE
#define EXECUTE_ONCE_PARAMETER
#define EXECUTE_ONCE_ARGUMENT
#define COPY_TOAST_SNAPSHOT(snapshot) (*(snapshot) = *get_toast_snapshot())
#else
#define CHECK_STATES(table) ((table)->ri_ConstraintExprs)
#define EXECUTE_ONCE , true
#define EXECUTE_ONCE_PARAMETER , bool execute_once
#define EXECUTE_ONCE_ARGUMENT , execute_once
#define COPY_TOAST_SNAPSHOT(snapshot) init_toast_snapshot(snapshot)
#endif

#endif
