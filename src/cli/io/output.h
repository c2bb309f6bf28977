/* Data on standard output.  It bypasses stdio, whose buffer could not be wiped. */
#ifndef UE_CLI_OUTPUT_H
#define UE_CLI_OUTPUT_H

#include "memory.h"

void output_bytes(ue_bytes data);
void output_string(const char *string);
/* Output so far may go out.  It is held back a while, so that an early failure leaves none. */
void output_end_record(void);
/* Written after a failure, if some output is out already, to make whoever reads it fail too. */
void output_set_failure_marker(const char *marker);
/* Returns whether all that should have been written was. */
bool output_finish(bool succeeded);

/* Sets errno if it fails. */
bool write_all(int fd, ue_bytes data);

#endif
