/* Replacing a file so that a crash leaves the old one or the new one. */
#ifndef UE_CLI_IO_FILE_H
#define UE_CLI_IO_FILE_H

#include <sys/stat.h>

#include "memory.h"

/* A file's folder, locked against other ue commands.  Free it to unlock. */
typedef struct locked_path
{
	int folder;
	const char *given;
	/* With symbolic links resolved. */
	const char *path;
	const char *name;
	bool exists;
	struct stat status;
} locked_path;

/* In seconds.  At first it is 0, for no limit. */
extern double path_lock_patience;

/* One at a time. */
locked_path *path_lock(const char *path);
/* Frees the lock that is held, if any. */
void path_unlock(void);
/* Only for its owner.  It may exist already, and is on disk when this returns. */
void path_make_folder(const char *path);
/* Why path_write() could not replace the file, and what to do; or NULL. */
const char *path_why_fixed(const char *path);
/* On disk when it returns.  A file that exists keeps its owner and permissions. */
void path_write(const locked_path *target, ue_bytes content, mode_t new_mode);
/* For a file that another command may have been killed in the midst of writing. */
void path_sync(const char *path);

#endif
