/* The statements that this backend is in the middle of, innermost first. */
#ifndef UEPG_RUNNING_H
#define UEPG_RUNNING_H

#include "compat.h"

#include "executor/execdesc.h"

typedef struct running_statement
{
	const struct running_statement *outer;
	QueryDesc *query; /* NULL for a utility statement */
} running_statement;

void running_init(void);
/* Statements that began to run before the module was loaded are missing, so it may be NULL. */
const running_statement *running_innermost(void);

/* Whether that very node is in the expression. */
bool expression_contains(Node *expression, void *node);

#endif
