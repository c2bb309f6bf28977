#ifndef UEPG_RETIRE_STEPS_H
#define UEPG_RETIRE_STEPS_H

#include "retire_proof.h"

/* Each runs between transactions, once the keys and the tables have been read. */
void retire(retirement *r);
void unretire(retirement *r);

#endif
