/* Running SQL as another role, the way VACUUM does.  An error's rollback undoes the switch. */
#ifndef UEPG_ROLE_H
#define UEPG_ROLE_H

#include "base/compat.h"

#include "executor/spi.h"

typedef struct saved_role
{
	Oid user;
	int security;
	int guc_level;
} saved_role;

/* Unless the role is the caller's own, it cannot leave settings or temporary objects behind. */
saved_role role_become(Oid role);
void role_restore(saved_role saved);

/* A statement's parameters; none is NULL. */
typedef struct parameters
{
	int count;
	Oid types[12];
	Datum values[12];
} parameters;

/* Needs an SPI connection.  It sees the latest committed rows, whatever the isolation level. */
void run_as_owner_of(Oid relation, const char *sql, parameters given);

#endif
