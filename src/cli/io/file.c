#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "descriptor.h"
#include "file.h"
#include "meter.h"

#define MOUNTED_ALONE                                                                              \
	"it is mounted on its own, so it cannot be replaced in one step\nhint: mount its folder "      \
	"instead, or change the file where it is mounted from"

#define LOCK_POLL_SECONDS 0.002

double path_lock_patience;

static locked_path *held;

static const char *
resolved(const char *path)
{
	char real[PATH_MAX];
	struct stat link;

	if (realpath(path, real) != NULL)
		return format_text("%s", real);
	if (lstat(path, &link) == 0)
		die("%s is a symbolic link that leads to no file\nhint: give the file's own path", path);
	return path;
}

static int
open_folder_of(const char *path)
{
	return open(dirname(format_text("%s", path)), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
}

static void
unlock(void *target)
{
	close(((locked_path *) target)->folder);
	held = NULL;
}

void
path_unlock(void)
{
	memory_free(held);
}

/* Once the patience is spent, the folder's other files are not waited for in their turn. */
static bool
lock_folder(int folder)
{
	static struct stat spent_on;
	struct stat status;

	if (path_lock_patience == 0)
		return flock(folder, LOCK_EX) == 0;
	if (fstat(folder, &status) != 0)
		return false;

	bool is_spent = status.st_dev == spent_on.st_dev && status.st_ino == spent_on.st_ino;
	double until = seconds_now() + (is_spent ? 0 : path_lock_patience);

	while (flock(folder, LOCK_EX | LOCK_NB) != 0)
	{
		if (errno != EWOULDBLOCK)
			return false;
		if (seconds_now() >= until)
		{
			spent_on = status;
			return false;
		}
		pause_until(seconds_now() + LOCK_POLL_SECONDS);
	}
	if (is_spent)
		spent_on = (struct stat){0};
	return true;
}

locked_path *
path_lock(const char *path)
{
	locked_path *target = memory_with_release(sizeof *target, unlock);

	held = target;
	target->folder = -1;
	target->given = path;
	target->path = resolved(path);
	target->name = basename(format_text("%s", target->path));
	/* The file itself cannot carry the lock, since it gets replaced. */
	target->folder = open_folder_of(target->path);
	if (target->folder < 0 || !lock_folder(target->folder))
		die("could not lock the folder of %s: %s", path,
			errno == EWOULDBLOCK ? "another process keeps it locked" : strerror(errno));
	target->exists = fstatat(target->folder, target->name, &target->status, 0) == 0;
	if (!target->exists && errno != ENOENT)
		die("could not examine %s: %s", path, strerror(errno));
	if (target->exists && !S_ISREG(target->status.st_mode))
		die("%s is not a regular file", path);
	return target;
}

const char *
path_why_fixed(const char *path)
{
	char real[PATH_MAX];
	struct statx status;

	if (realpath(path, real) == NULL)
		return NULL;
	if (statx(AT_FDCWD, real, 0, 0, &status) == 0 &&
		(status.stx_attributes & STATX_ATTR_MOUNT_ROOT) != 0)
		return MOUNTED_ALONE;
	if (faccessat(AT_FDCWD, dirname(real), W_OK, AT_EACCESS) != 0)
		return format_text(
			"its folder cannot be written to (%s)\nhint: the file is replaced in one "
			"step, and that needs a writable folder",
			strerror(errno));
	return NULL;
}

/* A root cron job must not take the file away from the application that reads it. */
static bool
copy_permissions(int fd, const locked_path *old)
{
	static const char acl_name[] = "system.posix_acl_access";
	char acl[4096];
	ssize_t acl_size = getxattr(old->path, acl_name, acl, sizeof acl);

	if (acl_size <= 0)
		(void) fremovexattr(fd, acl_name);
	return fchown(fd, old->status.st_uid, old->status.st_gid) == 0 &&
		   fchmod(fd, old->status.st_mode & 0777) == 0 &&
		   (acl_size <= 0 || fsetxattr(fd, acl_name, acl, (size_t) acl_size, 0) == 0);
}

static bool
move_into_place(const locked_path *target, const char *temporary)
{
	/* A file that has been deleted meanwhile may be an erased tenant's, and must not come back. */
	if (target->exists)
		return faccessat(target->folder, target->name, F_OK, 0) == 0 &&
			   renameat(target->folder, temporary, target->folder, target->name) == 0;
	if (renameat2(target->folder, temporary, target->folder, target->name, RENAME_NOREPLACE) == 0)
		return true;
	/* Some file systems lack that flag.  A link does not replace either. */
	return errno == EINVAL &&
		   linkat(target->folder, temporary, target->folder, target->name, 0) == 0 &&
		   unlinkat(target->folder, temporary, 0) == 0;
}

void
path_write(const locked_path *target, ue_bytes content, mode_t new_mode)
{
	/* One name, under the lock, so that what a killed command left goes with the next write. */
	const char *temporary = format_text(".%.200s.ue-new", target->name);

	(void) unlinkat(target->folder, temporary, 0);

	int fd = openat(target->folder, temporary, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC,
					target->exists ? 0600 : new_mode);
	bool is_written = fd >= 0 && (!target->exists || copy_permissions(fd, target)) &&
					  write_all(fd, content) && fsync(fd) == 0;

	if (!is_written || close(fd) != 0 || !move_into_place(target, temporary))
	{
		int cause = errno;

		if (!is_written && fd >= 0)
			close(fd);
		(void) unlinkat(target->folder, temporary, 0);
		if (cause == EBUSY)
			die("could not write %s: %s", target->given, MOUNTED_ALONE);
		die("could not write %s: %s\nhint: nothing has changed; its folder must be writable and "
			"have room, and the file must be yours",
			target->given, strerror(cause));
	}
	if (fsync(target->folder) != 0)
		die("could not flush the folder of %s to disk: %s", target->given, strerror(errno));
	if (target->exists && target->status.st_nlink > 1)
		warn_user("%s had other hard links, which keep the old content", target->given);
}

static void
sync_and_close(int fd, const char *path)
{
	/* What cannot be opened or flushed at all, such as a mounted secret, was not written by ue. */
	if (fd >= 0 && fsync(fd) != 0 && errno != EINVAL && errno != EROFS)
		die("could not flush %s to disk: %s", path, strerror(errno));
	if (fd >= 0)
		close(fd);
}

void
path_sync(const char *path)
{
	char real[PATH_MAX];
	struct stat status;

	if (realpath(path, real) == NULL || stat(real, &status) != 0 || !S_ISREG(status.st_mode))
		return;
	sync_and_close(open(real, O_RDONLY | O_CLOEXEC), path);
	sync_and_close(open_folder_of(real), path);
}

void
path_make_folder(const char *path)
{
	struct stat status;

	if (mkdir(path, 0700) != 0 && errno != EEXIST)
		die("could not make the folder %s: %s", path, strerror(errno));
	if (stat(path, &status) != 0 || !S_ISDIR(status.st_mode))
		die("%s is not a folder", path);
	sync_and_close(open_folder_of(resolved(path)), path);
}
