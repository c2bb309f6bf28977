#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <stdarg.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "descriptor.h"
#include "output.h"

#define WANTED_CAPACITY (1 << 20)
/* A pipe fills by whole pages. */
#define RESERVE ((int) (4 * OUTPUT_SLACK))
#define MAX_POLL_MILLISECONDS 50

static text held;
static bool started;
static const char *marker;

/* 0 unless the output is a pipe. */
static int
pipe_capacity(void)
{
	static int capacity = -1;

	if (capacity < 0)
	{
		if (fcntl(STDOUT_FILENO, F_GETPIPE_SZ) < WANTED_CAPACITY)
			(void) fcntl(STDOUT_FILENO, F_SETPIPE_SZ, WANTED_CAPACITY);
		capacity = fcntl(STDOUT_FILENO, F_GETPIPE_SZ);
		capacity = capacity < 0 ? 0 : capacity;
	}
	return capacity;
}

int64_t
output_room(void)
{
	int capacity = pipe_capacity() >= 2 * RESERVE && pipe_capacity() < WANTED_CAPACITY
					   ? pipe_capacity()
					   : WANTED_CAPACITY;

	return capacity - RESERVE - (int64_t) held.size;
}

/* A signal cuts a write short only while that waits for room. */
static void
wait_for_room(size_t size)
{
	struct pollfd reader_gone = {STDOUT_FILENO, 0, 0};
	int unread;

	for (int pause = 1; size <= (size_t) pipe_capacity() &&
						ioctl(STDOUT_FILENO, FIONREAD, &unread) == 0 && unread > 0 &&
						unread + size + RESERVE > (size_t) pipe_capacity() &&
						poll(&reader_gone, 1, pause / 8 + 1) <= 0;)
		pause += pause < 8 * MAX_POLL_MILLISECONDS;
}

static bool
write_out(ue_bytes data)
{
	bool written = write_all(STDOUT_FILENO, data);

	if (!written)
		complain("could not write the output: %s", strerror(errno));
	return written;
}

static bool
write_held(void)
{
	if (held.size > 0)
		wait_for_room(held.size);
	started = write_out(text_bytes(held));
	text_clear(&held);
	return started;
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
output_flush(const char *failure_marker)
{
	marker = failure_marker;
	if (!write_held())
		leave(EXIT_INCOMPLETE);
}

bool
output_finish(bool succeeded)
{
	bool written = succeeded && write_held();

	text_free(&held);
	if (succeeded)
		return written;
	if (started && marker != NULL)
		(void) write_all(STDOUT_FILENO, (ue_bytes){marker, strlen(marker)});
	if (started)
		note("ue: the output is incomplete; discard it");
	return true;
}

void
report(const char *format, ...)
{
	va_list arguments;

	va_start(arguments, format);

	char *line = format_text_from(format, arguments);

	va_end(arguments);
	make_printable(line);
	if (!write_out((ue_bytes){line, strlen(line)}))
		leave(EXIT_INCOMPLETE);
	memory_free(line);
}
