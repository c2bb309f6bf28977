/* Reading whole files, and replacing them so that a crash leaves the old one or the new one. */
#ifndef UE_CLI_FILE_H
#define UE_CLI_FILE_H

#include <sys/stat.h>

#include "memory.h"

/* Returns false, having read little more than the limit, if there is more than that. */
bool file_read_at_most(text *content, int fd, const char *name, size_t limit);
/* As UTF-8, also if it was saved as UTF-16.  A NULL path is standard input. */
text file_read_text(const char *path, const char *what, size_t limit);
/* Its binary form, in the buffer. */
handles *file_read_object(const char *path, ue_kind kind);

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

locked_path *path_lock(const char *path);
/* On disk when it returns.  A file that exists keeps its owner and permissions. */
void path_write(const locked_path *target, ue_bytes content, mode_t new_mode);
/* For a file that another command may have been killed in the midst of writing. */
void path_sync(const char *path);

#endif
