/* Cells that are valid, and are likely not what the user means to seal. */
#ifndef UE_CLI_CSV_DOUBTS_H
#define UE_CLI_CSV_DOUBTS_H

#include "io/memory.h"

/* How a typed column would give this context back otherwise, as a phrase; or NULL. */
const char *context_may_change(ue_bytes context);
/* As text, or as the text of a bytea. */
bool is_ciphertext_already(ue_bytes value);

#endif
