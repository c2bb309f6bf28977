#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "descriptor.h"
#include "message.h"
#include "quiet.h"

static int real_stderr = -1;

/*
 * As when timeout(1) ends a job that hangs.  It makes only system calls: pread(), write() and
 * poll().  The signal is pending until this returns, and then takes its default action.
 */
static void
show_and_die(int signal_number)
{
	quiet_end(false);
	(void) raise(signal_number);
}

static void
show_on(int signal_number)
{
	struct sigaction action;

	if (sigaction(signal_number, NULL, &action) != 0 || action.sa_handler == SIG_IGN)
		return;
	action.sa_handler = show_and_die;
	action.sa_flags = (int) SA_RESETHAND;
	(void) sigaction(signal_number, &action, NULL);
}

/* In memory, since a full disk is among the failures to tell of. */
void
quiet_begin(void)
{
	int held = memfd_create("ue messages", MFD_CLOEXEC);
	int real = fcntl(STDERR_FILENO, F_DUPFD_CLOEXEC, 0);

	if (held < 0 || real < 0 || fcntl(held, F_SETFL, O_APPEND) != 0 ||
		dup2(held, STDERR_FILENO) < 0)
		die("could not hold the messages back for --quiet: %s", strerror(errno));
	close(held);
	real_stderr = real;
	show_on(SIGHUP);
	show_on(SIGINT);
	show_on(SIGTERM);
}

void
quiet_end(bool succeeded)
{
	char chunk[4096];
	ssize_t got;

	if (real_stderr < 0 || succeeded)
		return;
	for (off_t at = 0; (got = pread(STDERR_FILENO, chunk, sizeof chunk, at)) > 0; at += got)
		(void) write_all(real_stderr, (ue_bytes){chunk, (size_t) got});
}
