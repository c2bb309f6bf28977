/*
 * Two jobs that write to a table at the same time queue for each page that it grows by.  So they
 * pair up and take turns: one computes while the other writes.
 */
#ifndef UEPG_TURN_H
#define UEPG_TURN_H

#include "rows.h"

#include "storage/lock.h"

typedef struct turn
{
	LOCKTAG tag;
	bool held;
} turn;

/* It is only for speed, so it goes ahead without the turn rather than wait longer than this. */
turn turn_take(Oid relation, share rows, int64 patience_microseconds);
void turn_give_back(const turn *t);

#endif
