/*
 * The backend's expanded public keys and tokens.  An entry is made only from content that matched
 * the digest in its head, and so is every datum: whoever presents the head has the content too.
 * An entry that has MAC keys lasts only while it is pinned, and so no longer than its statement.
 */
#ifndef UEPG_CACHE_H
#define UEPG_CACHE_H

#include "datum.h"

#include "lib/ilist.h"

typedef struct cache_entry
{
	dlist_node node;
	object_head head;
	ue_info info;
	int pins;
	size_t memory;
	/* One of the two. */
	ue_public_key *public_key;
	ue_token *token;
} cache_entry;

extern int cache_size_kb;

/* A pinned entry stays, whatever the cap. */
cache_entry *cache_pin(Datum object, ue_kind kind);
void cache_unpin(cache_entry *entry);
void cache_shrink_to(int size_kb);

#endif
