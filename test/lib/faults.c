/*
 * For LD_PRELOAD.  An event is a write to a file, a flush, a rename, or a query sent to a server.
 *
 * FAULT_KILL=N      SIGKILL right after event N
 * FAULT_STOP=N      SIGSTOP right after event N
 * FAULT_FULL=N      event N fails with ENOSPC
 * FAULT_TRACE=1     name each event on standard error
 * FAULT_DISK=FILE   while FILE exists, files whose path contains its content cannot grow
 */
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <unistd.h>

#define REAL(function) ((__typeof__(&(function))) dlsym(RTLD_NEXT, #function))

static long events;

static bool
is_event_of(const char *variable)
{
	const char *number = getenv(variable);

	return number != NULL && strtol(number, NULL, 10) == events;
}

static bool
fails_if(bool full)
{
	if (full)
		errno = ENOSPC;
	return full;
}

static bool
event_may_run(const char *name)
{
	events++;
	if (getenv("FAULT_TRACE") != NULL)
		(void) fprintf(stderr, "event: %s\n", name);
	return !fails_if(is_event_of("FAULT_FULL"));
}

static long
event_done(long result)
{
	if (is_event_of("FAULT_KILL"))
		(void) raise(SIGKILL);
	if (is_event_of("FAULT_STOP"))
		(void) raise(SIGSTOP);
	return result;
}

#define EVENT(name, call) (event_may_run(name) ? event_done(call) : -1)

static mode_t
kind_of(int fd)
{
	struct stat status;

	return fstat(fd, &status) == 0 ? status.st_mode & S_IFMT : 0;
}

ssize_t
write(int fd, const void *data, size_t size)
{
	if (getenv("FAULT_DISK") != NULL || fd <= STDERR_FILENO || kind_of(fd) != S_IFREG)
		return REAL(write)(fd, data, size);
	/* A key file goes in two parts, so that a fault can come in the middle. */
	return EVENT("write", REAL(write)(fd, data, size > 200 && size < 1000 ? size - 50 : size));
}

int
fsync(int fd)
{
	return (int) EVENT(kind_of(fd) == S_IFDIR ? "sync folder" : "sync file", REAL(fsync)(fd));
}

int
renameat(int from_folder, const char *from, int to_folder, const char *to)
{
	return (int) EVENT("rename", REAL(renameat)(from_folder, from, to_folder, to));
}

int
renameat2(int from_folder, const char *from, int to_folder, const char *to, unsigned flags)
{
	return (int) EVENT("rename", REAL(renameat2)(from_folder, from, to_folder, to, flags));
}

/* A query starts with a Parse message of less than 64 KiB. */
ssize_t
send(int fd, const void *data, size_t size, int flags)
{
	if (size < 3 || memcmp(data, "P\0\0", 3) != 0)
		return REAL(send)(fd, data, size, flags);
	return EVENT("query", REAL(send)(fd, data, size, flags));
}

static bool
disk_is_full(int fd, off_t offset)
{
	const char *control = getenv("FAULT_DISK");
	int control_fd = control != NULL ? open(control, O_RDONLY) : -1;
	char part[64] = "", link[64], path[4096] = "";
	struct stat status;

	if (control_fd < 0)
		return false;
	(void) snprintf(link, sizeof link, "/proc/self/fd/%d", fd);

	bool full = read(control_fd, part, sizeof part - 1) > 0 &&
				readlink(link, path, sizeof path - 1) > 0 && strstr(path, part) != NULL &&
				fstat(fd, &status) == 0 && offset >= status.st_size;

	close(control_fd);
	return fails_if(full);
}

ssize_t
pwrite(int fd, const void *data, size_t size, off_t offset)
{
	return disk_is_full(fd, offset) ? -1 : REAL(pwrite)(fd, data, size, offset);
}

ssize_t
pwritev(int fd, const struct iovec *parts, int count, off_t offset)
{
	return disk_is_full(fd, offset) ? -1 : REAL(pwritev)(fd, parts, count, offset);
}

int
posix_fallocate(int fd, off_t offset, off_t size)
{
	return disk_is_full(fd, offset) ? ENOSPC : REAL(posix_fallocate)(fd, offset, size);
}
