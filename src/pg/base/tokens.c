#include "tokens.h"

#include "array.h"

static int
compare_key_with_token(const void *key, const void *token)
{
	return memcmp(((const ue_key_name *) key)->id,
				  ((const held_token *) token)->expanded->info.old_key.id, UE_KEY_ID_BYTES);
}

static int
compare_tokens(const void *a, const void *b)
{
	return compare_key_with_token(&((const held_token *) a)->expanded->info.old_key, b);
}

void
tokens_hold(token_set *tokens, Datum argument, bool is_array)
{
	/* A pointer into TOAST would not outlast the first commit. */
	Datum whole = PointerGetDatum(PG_DETOAST_DATUM(argument));

	tokens->copy = whole != argument ? whole : 0;

	unpacked_array given =
		is_array ? array_unpack(whole) : (unpacked_array){.slots = 1, .values = &whole, .count = 1};

	if (given.count == 0 || given.count < given.slots)
		ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				errmsg("the array of tokens must not be empty, nor hold a null"), errhidesecrets());
	tokens->at = palloc(given.count * sizeof *tokens->at);
	for (int i = 0; i < given.count; i++)
	{
		/* Or a token that the session's cache does not keep would be expanded for every batch. */
		tokens->at[i] = (held_token){given.values[i], cache_pin(given.values[i], UE_KIND_TOKEN)};
		tokens->count++;
	}
	qsort(tokens->at, tokens->count, sizeof *tokens->at, compare_tokens);
	for (int i = 1; i < tokens->count; i++)
		if (compare_tokens(&tokens->at[i - 1], &tokens->at[i]) == 0)
			ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
					errmsg("two of the tokens start from the same key"), errhidesecrets());
}

void
tokens_release(token_set *tokens)
{
	foreach_token (token, tokens)
		cache_unpin(token->expanded);
	if (tokens->copy != 0)
		datum_destroy(tokens->copy);
	*tokens = (token_set){0};
}

const held_token *
token_from(const token_set *tokens, const ue_key_name *old_key)
{
	const held_token *found =
		bsearch(old_key, tokens->at, tokens->count, sizeof *tokens->at, compare_key_with_token);

	return found != NULL && ue_same_key(old_key, &found->expanded->info.old_key) ? found : NULL;
}
