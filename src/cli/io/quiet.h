/* --quiet.  It holds back standard error itself, and so also what other programs write there. */
#ifndef UE_CLI_IO_QUIET_H
#define UE_CLI_IO_QUIET_H

#include <stdbool.h>

void quiet_begin(void);
/* After a failure it shows all that was held back.  It is safe in a signal handler. */
void quiet_end(bool succeeded);

#endif
