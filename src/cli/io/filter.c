#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <spawn.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "descriptor.h"
#include "filter.h"

#define CHUNK_BYTES ((size_t) 4096)

static pid_t
spawn(const char *command, int input, int output)
{
	char *words[] = {"sh", "-c", (char *) command, NULL};
	posix_spawn_file_actions_t actions;
	posix_spawnattr_t attributes;
	sigset_t ignored_here;
	pid_t child;

	(void) sigemptyset(&ignored_here);
	(void) sigaddset(&ignored_here, SIGPIPE);
	(void) sigaddset(&ignored_here, SIGXFSZ);
	if (posix_spawn_file_actions_init(&actions) != 0 || posix_spawnattr_init(&attributes) != 0 ||
		posix_spawn_file_actions_adddup2(&actions, input, STDIN_FILENO) != 0 ||
		posix_spawn_file_actions_adddup2(&actions, output, STDOUT_FILENO) != 0)
		die("out of memory");
	(void) posix_spawnattr_setsigdefault(&attributes, &ignored_here);
	(void) posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSIGDEF);
	/* If whoever started us ignores it, there would be no exit status to wait for. */
	(void) signal(SIGCHLD, SIG_DFL);
	errno = posix_spawn(&child, "/bin/sh", &actions, &attributes, words, environ);
	if (errno != 0)
		die("could not start a shell: %s", strerror(errno));
	(void) posix_spawnattr_destroy(&attributes);
	(void) posix_spawn_file_actions_destroy(&actions);
	return child;
}

/* Both at once, since the command may write before it has read everything.  It closes both. */
static void
exchange(text *output, int from_child, int to_child, ue_bytes input, size_t limit)
{
	struct pollfd ends[] = {{from_child, POLLIN, 0}, {to_child, POLLOUT, 0}};
	size_t sent = 0;

	for (ssize_t got = 1; got > 0 && output->size <= limit;)
	{
		size_t size = input.size - sent < CHUNK_BYTES ? input.size - sent : CHUNK_BYTES;

		if (poll(ends, 2, -1) < 0)
			continue;
		if (ends[1].revents != 0 &&
			(size == 0 || !write_all(to_child, (ue_bytes){(const char *) input.data + sent, size})))
		{
			close(to_child);
			ends[1].fd = -1;
		}
		sent += ends[1].revents != 0 ? size : 0;
		if (ends[0].revents == 0)
			continue;
		output->data = memory_resize(output->data, output->size + CHUNK_BYTES + 1);
		got = read_some(from_child, output->data + output->size, CHUNK_BYTES);
		output->size += got > 0 ? (size_t) got : 0;
	}
	if (ends[1].fd >= 0)
		close(to_child);
	close(from_child);
}

static const char *
wait_for_failure(pid_t child)
{
	int status;

	while (waitpid(child, &status, 0) < 0)
		if (errno != EINTR)
			die("could not wait for the shell: %s", strerror(errno));
	if (WIFSIGNALED(status))
		return format_text("was killed by signal %d", WTERMSIG(status));
	return WEXITSTATUS(status) != 0 ? format_text("failed with status %d", WEXITSTATUS(status))
									: NULL;
}

const char *
run_command(const char *command)
{
	int nothing = open("/dev/null", O_RDWR | O_CLOEXEC);

	if (nothing < 0)
		die("could not open /dev/null: %s", strerror(errno));

	pid_t child = spawn(command, nothing, nothing);

	close(nothing);
	return wait_for_failure(child);
}

const char *
run_filter(text *output, const char *command, ue_bytes input, size_t limit)
{
	int to_child[2], from_child[2];

	if (pipe2(to_child, O_CLOEXEC) != 0 || pipe2(from_child, O_CLOEXEC) != 0)
		die("could not make a pipe: %s", strerror(errno));

	pid_t child = spawn(command, to_child[0], from_child[1]);

	close(to_child[0]);
	close(from_child[1]);
	*output = (text){0};
	exchange(output, from_child[0], to_child[1], input, limit);

	const char *failure = wait_for_failure(child);

	if (output->size > limit)
		return format_text("wrote more than the limit of %zu bytes", limit);
	return failure == NULL && output->size == 0 ? "wrote nothing" : failure;
}
