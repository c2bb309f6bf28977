/* libue's errors as PostgreSQL's. */
#ifndef UEPG_ERRORS_H
#define UEPG_ERRORS_H

#include "compat.h"

#include "ue.h"

#define ERRCODE_UE_WRONG_KEY MAKE_SQLSTATE('U', 'E', '0', '0', '1')
#define ERRCODE_UE_WRONG_CONTEXT MAKE_SQLSTATE('U', 'E', '0', '0', '2')
#define ERRCODE_UE_DAMAGED MAKE_SQLSTATE('U', 'E', '0', '0', '3')
#define ERRCODE_UE_BUDGET MAKE_SQLSTATE('U', 'E', '0', '0', '4')
#define ERRCODE_UE_TAG MAKE_SQLSTATE('U', 'E', '0', '0', '5')
#define ERRCODE_UE_NOT_AUTHENTIC MAKE_SQLSTATE('U', 'E', '0', '0', '6')
/* Of a notice that says how many values a call has rotated, and not of an error. */
#define ERRCODE_UE_PROGRESS MAKE_SQLSTATE('0', '0', 'U', 'E', '1')

/* The failed statement may spell out a key, a token or a plaintext: keep it out of the log. */
#define errhidesecrets() (errhidestmt(true), errhidecontext(true))

/* A function for SQL whose body is one expression. */
#define ENTRY_POINT(name, result)                                                                  \
	PG_FUNCTION_INFO_V1(name);                                                                     \
	Datum name(PG_FUNCTION_ARGS)                                                                   \
	{                                                                                              \
		return result;                                                                             \
	}                                                                                              \
	extern int no_such_variable

void errors_init(void);

/* Throws unless the result is UE_OK. */
void check(ue_result result);
/* Likewise for input, except that it returns false if the caller asked for soft errors. */
bool check_input(ue_result result, ue_kind kind, struct Node *soft_errors);

void require_argument(FunctionCallInfo fcinfo, int argument, const char *what);
void fill_with_random(void *bytes, size_t size);

static inline void
require_memory(bool allocated)
{
	if (!allocated)
		ereport(ERROR, errcode(ERRCODE_OUT_OF_MEMORY), errmsg("out of memory"), errhidesecrets());
}

#endif
