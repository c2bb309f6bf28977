/* The state of ue reencrypt. */
#ifndef UE_CLI_REENCRYPTION_H
#define UE_CLI_REENCRYPTION_H

#include "db/current_keys.h"

typedef struct reencryption
{
	current_keys keys;
	const char *schema;
	text cell;
	const char *label; /* NULL if each value keeps its own */
	rewrite *sweep;
	bool any_authenticates;
	bool met_value_without_mac;
} reencryption;

/* cells.c: a value_converter, whose argument is the job. */
const char *convert_cell(ue_bytes *result, const fetched_row *row, void *argument);

/* SQL, of ue_value and its ue_target. */
#define TARGET(fact) "(ue_target ->> " TARGET_##fact ")"

/* conditions.c.  These three are SQL of the same kind. */
const char *is_not_fresh(reencryption *job);
const char *is_of_target_keyring(const reencryption *job);
const char *lacks_label(const reencryption *job, database *db);
/* And these are SQL of a row. */
const char *has_any_value(const reencryption *job, const column *c, const char *condition);
const char *has_value(const reencryption *job, const column *c, const char *condition);
const char *has_overtaken_value(const reencryption *job, const column *c, const char *not_fresh);

#endif
