/* Each name's current key, with its age and its retirement, and the check of --max-age. */
#ifndef UE_CLI_DB_AGES_H
#define UE_CLI_DB_AGES_H

#include "publication.h"

typedef struct name_list
{
	publication *at;
	int64_t *retired_below; /* for each: the epoch of the oldest key that fences allow, or -1 */
	size_t count;
} name_list;

/* Call it before counting, or values would look behind a key that was published after the count. */
name_list read_names(database *db);
/* After counting, since the fences of 1.0 and 1.1 count only if each value is behind one. */
void add_retirements(name_list *names, const value_counts *s);
/* An index, or -1. */
int64_t name_of_keyring(const name_list *names, const char *keyring);
/* Says what is wrong.  Returns whether no key is older, and no value can be under an earlier key.
 */
bool check_max_age(const name_list *names, const value_counts *s, int64_t max_age);

#endif
