/* Writing a public key, a writer's key or a token. */
#ifndef UE_CLI_KEYS_EXPORT_H
#define UE_CLI_KEYS_EXPORT_H

#include "keyfile.h"

/* To -o, or to standard output.  It never replaces a key file, wrapped or clear. */
void export_object(const options *given, const ue_buffer *object);

#endif
