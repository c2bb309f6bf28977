#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <unistd.h>

#include "descriptor.h"

static bool
may_try_again(int fd, short event)
{
	if (errno == EAGAIN)
		return poll(&(struct pollfd){fd, event, 0}, 1, -1) >= 0 || errno == EINTR;
	return errno == EINTR;
}

ssize_t
read_some(int fd, void *buffer, size_t size)
{
	ssize_t got;

	while ((got = read(fd, buffer, size)) < 0 && may_try_again(fd, POLLIN))
		continue;
	return got;
}

bool
write_all(int fd, ue_bytes data)
{
	for (size_t done = 0; done < data.size;)
	{
		ssize_t written = write(fd, (const char *) data.data + done, data.size - done);

		if (written < 0 && !may_try_again(fd, POLLOUT))
			return false;
		done += written < 0 ? 0 : (size_t) written;
	}
	return true;
}

bool
occupy_standard_descriptors(void)
{
	/* Input and output are opened the wrong way round, so that using them still fails. */
	static const int modes[] = {O_WRONLY, O_RDONLY, O_WRONLY};

	for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++)
		if (fcntl(fd, F_GETFD) < 0 && open("/dev/null", modes[fd]) != fd)
			return false;
	return true;
}
