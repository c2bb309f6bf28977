/* Cells that are valid, and are likely not what the user means to seal. */
#ifndef UE_CLI_CSV_DOUBTS_H
#define UE_CLI_CSV_DOUBTS_H

#include "io/memory.h"

#define BLANK_CHANGES_TAG                                                                          \
	"starts or ends with a space or another blank, which changes the tag\n"                        \
	"hint: a lookup must have the same blank; remove the blank if it is not part of the value"

/* How a typed column would give this context back otherwise, as a phrase; or NULL. */
const char *context_may_change(ue_bytes context);
/* No label trims a value, not even one that folds case. */
bool has_blanks_around(ue_bytes value);
/* For a value or a term that is all of the input. */
void warn_of_blanks_in_term(ue_bytes term);
/* Then the quote may be text, or may open a cell that holds the delimiter. */
bool has_blanks_before_quote(ue_bytes cell);
/* As text, or as the text of a bytea. */
bool is_ciphertext_already(ue_bytes value);

#endif
