/*
 * Locking some of a table's rows, and rewriting their ciphertexts with one UPDATE as the owner.
 * A row is read only under its lock, so no concurrent write can be overwritten.
 */
#ifndef UEPG_BATCH_H
#define UEPG_BATCH_H

#include "rows.h"

/* Which values to rewrite, and into what. */
typedef struct rewriter
{
	bool (*wants)(Datum ciphertext, void *argument);
	void (*replace)(Datum *ciphertexts, int count, void *argument);
	void *argument;
} rewriter;

typedef struct sweep
{
	ItemPointerData next; /* the first row not looked at yet */
	BlockNumber end;
	share rows;
	int max_rows;
	/* Whether to wait for a locked row, while holding no other. */
	bool patient;
	/*
	 * If valid, rows written or locked since then are left to a later sweep, unread.  Most are the
	 * work of another call, and reading a header from TOAST would cost both calls for each.
	 */
	TransactionId horizon;
	int64 rows_passed_locked;
} sweep;

typedef struct batch_result
{
	int64 rows;
	int64 values_tried;
	int64 values_rewritten; /* fewer if a trigger interferes */
} batch_result;

static inline bool
sweep_is_done(const sweep *s)
{
	return ItemPointerGetBlockNumberNoCheck(&s->next) >= s->end;
}

/* Why the caller cannot rewrite the column, and what to do instead; or NULL. */
const char *rewrite_obstacle(const encrypted_table *table, const encrypted_column *column);
/* Whether any column has no obstacle. */
bool table_is_rewritable(const encrypted_table *table);
/* Advances the sweep by one batch.  Needs an SPI connection, and RowExclusiveLock on the table. */
batch_result batch_rewrite(sweep *s, const encrypted_table *table, const rewriter *how);

#endif
