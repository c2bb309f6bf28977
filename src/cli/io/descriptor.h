/* The one read and the one write.  Both wait, even on a descriptor that was left non-blocking. */
#ifndef UE_CLI_IO_DESCRIPTOR_H
#define UE_CLI_IO_DESCRIPTOR_H

#include <sys/types.h>

#include "ue.h"

/* Each sets errno if it fails. */
ssize_t read_some(int fd, void *buffer, size_t size);
bool write_all(int fd, ue_bytes data);

/* Or the next socket or key file would take a closed one's number, and get what is meant for it. */
bool occupy_standard_descriptors(void);

#endif
