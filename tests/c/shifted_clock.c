/* Preloaded into the daemon: the time of day is off by the seconds in CLOCK_SHIFT. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdlib.h>
#include <time.h>

int clock_gettime(clockid_t clock, struct timespec *time)
{
	__typeof__(clock_gettime) *real = dlsym(RTLD_NEXT, "clock_gettime");
	int result = real(clock, time);

	if (result == 0 && clock == CLOCK_REALTIME)
		time->tv_sec += atol(getenv("CLOCK_SHIFT"));
	return result;
}
