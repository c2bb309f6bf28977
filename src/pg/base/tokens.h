/* The tokens of one rotation, which stay expanded from one of its transactions to the next. */
#ifndef UEPG_TOKENS_H
#define UEPG_TOKENS_H

#include "cache.h"

typedef struct held_token
{
	Datum datum;
	cache_entry *expanded;
} held_token;

/* It starts zeroed. */
typedef struct token_set
{
	held_token *at; /* in the order of their old keys' ids */
	int count;
	Datum copy; /* of the argument, if that lay in TOAST */
} token_set;

/* From a token, or an array of them.  tokens_release() must follow, on error too. */
void tokens_hold(token_set *tokens, Datum argument, bool is_array);
void tokens_release(token_set *tokens);

/* The one that starts from this key, or NULL. */
const held_token *token_from(const token_set *tokens, const ue_key_name *old_key);

/* NOLINTBEGIN(bugprone-macro-parentheses): it is a declaration */
#define foreach_token(t, set)                                                                      \
	for (const held_token *t = (set)->at; t < (set)->at + (set)->count; t++)
/* NOLINTEND(bugprone-macro-parentheses) */

#endif
