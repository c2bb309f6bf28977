#include <stdlib.h>

#include "message.h"

int (*before_leaving)(int status);
void (*instead_of_leaving)(void);

void
leave(int status)
{
	if (instead_of_leaving != NULL)
		instead_of_leaving();
	exit(before_leaving(status));
}
