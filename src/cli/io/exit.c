#include <stdlib.h>

#include "output.h"

void
leave(int status)
{
	if (!output_finish(status == EXIT_SUCCESS))
		status = EXIT_INCOMPLETE;
	memory_free_all();
	exit(status);
}
