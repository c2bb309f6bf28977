/*
 * Everything secret that outlives one call: keys, MAC keys, expanded secret matrices, and masks
 * computed ahead.  It is all wiped when the client's statement or its transaction ends, however it
 * ends.  fn_extra would not do: PL/pgSQL keeps it past the statement, and starts each query without
 * it.
 *
 * What these functions return stays valid until two other keys have been asked for.
 */
#ifndef UEPG_STATEMENT_H
#define UEPG_STATEMENT_H

#include "cache.h"

typedef struct statement_keys
{
	/* Never repeats in this backend, so it stands for the keys in a memo. */
	uint64 serial;
	ue_keyset *set;
	ue_decryptor *decryptor;
} statement_keys;

typedef struct statement_token
{
	const object_head *head;
	const ue_info *info;
	const ue_token *token;
	ue_updater *updater;
} statement_token;

extern int statement_cache_size_kb;

void statement_init(void);

/* Counts a memo's memory against the statement's limit, if enough is left. */
bool statement_borrow(size_t size);
void statement_give_back(size_t size);

const statement_keys *keys_for(Datum secret_keys);
/* The public key or the writer's key of the newest of them. */
Datum public_key_for(Datum secret_keys, ue_kind kind);
ue_encryptor *encryptor_for(Datum public_key);
statement_token token_for(Datum token);

#endif
