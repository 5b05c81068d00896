/* Preloaded into the daemon: a lookup of a name hangs while the file named by HANG_LOOKUP_WHILE exists, and adds a byte to it. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <netdb.h>
#include <stdlib.h>
#include <unistd.h>

int getaddrinfo(const char *node, const char *service, const struct addrinfo *hints, struct addrinfo **found)
{
	__typeof__(getaddrinfo) *real = dlsym(RTLD_NEXT, "getaddrinfo");
	const char *path = getenv("HANG_LOOKUP_WHILE");
	int file = open(path, O_WRONLY | O_APPEND);

	if (file >= 0) {
		if (write(file, ".", 1) != 1)
			abort();
		close(file);
	}
	while (access(path, F_OK) == 0)
		usleep(1000);
	return real(node, service, hints, found);
}
