/* Each command has a file of its own, with its options and its help. */
#ifndef UE_CLI_COMMANDS_H
#define UE_CLI_COMMANDS_H

#include <stdlib.h>

#include "options.h"

#define TENANTS_AND_KEYS_HELP                                                                      \
	"a folder with a key file NAME.key for each tenant; -k then adds other keys for reading"

extern const command keygen_command;
extern const command next_command;
extern const command pubkey_command;
extern const command token_command;
extern const command encrypt_command;
extern const command decrypt_command;
extern const command tag_command;
extern const command update_command;
extern const command inspect_command;
extern const command publish_command;
extern const command encrypt_column_command;
extern const command decrypt_column_command;
extern const command rotate_command;
extern const command reencrypt_command;
extern const command status_command;
extern const command verify_command;
extern const command retire_command;

#endif
