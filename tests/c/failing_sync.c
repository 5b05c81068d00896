/* Preloaded into the daemon: every sync fails with EIO while the file named by FAIL_SYNC_WHILE exists. */
#define _GNU_SOURCE
#include <errno.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

static int sync_or_fail(long call, int fd)
{
	if (access(getenv("FAIL_SYNC_WHILE"), F_OK) == 0) {
		errno = EIO;
		return -1;
	}
	return (int)syscall(call, fd);
}

int fsync(int fd) { return sync_or_fail(SYS_fsync, fd); }
int fdatasync(int fd) { return sync_or_fail(SYS_fdatasync, fd); }
int syncfs(int fd) { return sync_or_fail(SYS_syncfs, fd); }
