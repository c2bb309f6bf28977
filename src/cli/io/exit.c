#include <stdlib.h>

#include "message.h"

int (*before_leaving)(int status);

void
leave(int status)
{
	exit(before_leaving(status));
}
