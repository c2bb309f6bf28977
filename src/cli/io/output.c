#include <errno.h>
#include <string.h>
#include <unistd.h>

#include "output.h"

#define HELD_BYTES ((size_t) 1 << 20)

static text held;
static bool started;
static const char *failure_marker;

bool
write_all(int fd, ue_bytes data)
{
	for (size_t done = 0; done < data.size;)
	{
		ssize_t written = write(fd, (const char *) data.data + done, data.size - done);

		if (written < 0 && errno != EINTR)
			return false;
		done += written < 0 ? 0 : (size_t) written;
	}
	return true;
}

static bool
flush(void)
{
	bool written =
		write_all(STDOUT_FILENO, text_bytes(held)) && fflush(stdout) == 0 && !ferror(stdout);

	if (!written)
		complain("could not write the output: %s", strerror(errno));
	started = written;
	text_clear(&held);
	return written;
}

void
output_bytes(ue_bytes data)
{
	text_append(&held, data.data, data.size);
}

void
output_string(const char *string)
{
	text_append_string(&held, string);
}

void
output_end_record(void)
{
	if (held.size >= HELD_BYTES && !flush())
		leave(EXIT_INCOMPLETE);
}

void
output_set_failure_marker(const char *marker)
{
	failure_marker = marker;
}

bool
output_finish(bool succeeded)
{
	bool written = succeeded && flush();

	text_free(&held);
	if (succeeded)
		return written;
	if (started && failure_marker != NULL)
		(void) write_all(STDOUT_FILENO, (ue_bytes){failure_marker, strlen(failure_marker)});
	if (started)
		note("ue: the output is incomplete; discard it");
	return true;
}
