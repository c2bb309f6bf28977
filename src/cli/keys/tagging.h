/* Tagging with a key file, and what the commands check and say about that. */
#ifndef UE_CLI_KEYS_TAGGING_H
#define UE_CLI_KEYS_TAGGING_H

#include "keyfile.h"

/* That of the key with the longest chain; 0 if none is searchable. */
size_t longest_chain(const keyfile *file);
/* Then the next epoch takes a step by itself. */
bool chains_diverge(const keyfile *file);
/* Dies of wrong usage, without repeating it, unless it is a label. */
void require_label(const keyfile *file, const char *label);
/* Warns of a label that looks like COLUMN=LABEL, and names no column of the command. */
void check_lone_label(const options *given);
/* Dies unless values can be tagged under the key. */
void require_searchable(const keyfile *file, const ue_secret_key *key);
void require_tags_to_change(const keyfile *file);
/* What a new key's chain means for the user, given the longest that the file had before. */
void explain_chain(const ue_secret_key *added, size_t chain_before, bool step_was_asked_for);
void explain_new_tags(void);

/* Whether it ends in :casefold.  It may be NULL. */
bool label_folds(const char *label);
const char *tag_text(const uint8_t tag[UE_TAG_BYTES]);
/* With a tag, unless the label is NULL. */
ue_result encrypt_with_label(ue_buffer *ciphertext, ue_encryptor *encryptor, const ue_keyset *keys,
							 const char *label, ue_bytes value, ue_bytes context, ue_mode mode);

#endif
