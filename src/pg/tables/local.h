/* The storage of a table whose rows this database reaches by itself. */
#ifndef UEPG_LOCAL_H
#define UEPG_LOCAL_H

#include "storage.h"

extern const storage stored_here;

#endif
