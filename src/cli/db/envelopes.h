/* The columns that hold envelopes, whose data keys a rotation does not change. */
#ifndef UE_CLI_DB_ENVELOPES_H
#define UE_CLI_DB_ENVELOPES_H

#include "counts.h"

typedef struct envelope_column
{
	const key_count *first; /* of its counts, which names the column and the keyring */
	int64_t n_envelopes;
	int64_t n_old; /* those with a data key from before the key that they are under, or should be */
} envelope_column;

typedef struct envelope_columns
{
	envelope_column *at;
	size_t count;
} envelope_columns;

/* The columns start zeroed, and may gather several keyrings. */
void add_envelopes(envelope_columns *found, const value_counts *s, const char *keyring,
				   int64_t current_epoch);
/* Names each column with old data keys, and says what to do after a leak. */
void name_old_envelopes(const options *given, const value_counts *s, envelope_columns found);

#endif
