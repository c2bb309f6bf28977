/* Each command returns the exit status. */
#ifndef UE_CLI_COMMANDS_H
#define UE_CLI_COMMANDS_H

#include "options.h"

int run_keygen(const options *given);
int run_next(const options *given);
int run_pubkey(const options *given);
int run_token(const options *given);
int run_encrypt(const options *given);
int run_decrypt(const options *given);
int run_update(const options *given);
int run_inspect(const options *given);
int run_publish(const options *given);
int run_rotate(const options *given);
int run_status(const options *given);
int run_verify(const options *given);
int run_retire(const options *given);

#endif
