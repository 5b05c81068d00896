/* Calls every function of libnmdb against an empty server. Usage: client tcp|udp|unix PORT|PATH */
#include <endian.h>
#include <nmdb.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define TEXT(text) (const unsigned char *)(text), sizeof(text) - 1
#define OUT(buffer) (buffer), sizeof(buffer)
#define EXPECT(call, wanted) expect(__LINE__, #call, (long long)(call), (wanted))

static unsigned char buffer[1024], huge[70 * 1024];

static void expect(int line, const char *call, long long got, long long wanted)
{
	if (got != wanted) {
		printf("line %d: %s is %lld, not %lld\n", line, call, got, wanted);
		exit(1);
	}
}

static void values(nmdb_t *db)
{
	EXPECT(nmdb_get(db, TEXT("a"), OUT(buffer)), -1);
	EXPECT(nmdb_set(db, TEXT("a"), TEXT("one")), 1);
	EXPECT(nmdb_get(db, TEXT("a"), buffer, 2), -2);
	EXPECT(nmdb_get(db, TEXT("a"), buffer, 3), 3);
	EXPECT(memcmp(buffer, "one", 3), 0);
	EXPECT(nmdb_set_sync(db, TEXT("b"), NULL, 0), 1);
	EXPECT(nmdb_get(db, TEXT("b"), NULL, 0), 0);
	EXPECT(nmdb_cas(db, TEXT("a"), TEXT("two"), TEXT("three")), 1);
	EXPECT(nmdb_cas(db, TEXT("a"), TEXT("one"), TEXT("three")), 2);
	EXPECT(nmdb_cas(db, TEXT("c"), TEXT("one"), TEXT("three")), 0);

	EXPECT(nmdb_cache_get(db, TEXT("c"), OUT(buffer)), -1);
	EXPECT(nmdb_cache_set(db, TEXT("c"), TEXT("four")), 1);
	EXPECT(nmdb_cache_cas(db, TEXT("c"), TEXT("four"), TEXT("fifty")), 2);
	EXPECT(nmdb_cache_get(db, TEXT("c"), OUT(buffer)), 5);
	EXPECT(nmdb_cache_del(db, TEXT("c")), 1);
	EXPECT(nmdb_cache_del(db, TEXT("c")), 0);

	EXPECT(nmdb_get(db, OUT(huge), OUT(buffer)), -2);
	EXPECT(nmdb_set(db, TEXT("d"), OUT(huge)), -1);
	EXPECT(nmdb_set(db, TEXT("d"), huge, 65536), -1);
	EXPECT(nmdb_set(db, TEXT("d"), huge, 65000), 1);
	EXPECT(nmdb_get(db, TEXT("d"), OUT(huge)), 65000);
	EXPECT(nmdb_del_sync(db, TEXT("d")), 1);
	EXPECT(nmdb_del_sync(db, TEXT("d")), 0);
}

static void counters(nmdb_t *db)
{
	int64_t sum = 0;
	EXPECT(nmdb_incr(db, TEXT("n"), 1, &sum), 0);
	EXPECT(nmdb_incr(db, TEXT("a"), 1, &sum), 1);
	EXPECT(nmdb_set(db, TEXT("n"), TEXT("40\0")), 1);
	EXPECT(nmdb_incr(db, TEXT("n"), 3, NULL), 2);
	EXPECT(nmdb_cache_incr(db, TEXT("n"), -50, &sum), 2);
	EXPECT(sum, -7);
	EXPECT(nmdb_del(db, TEXT("n")), 1);
}

static void walk_and_stats(nmdb_t *db)
{
	int seen = 0;
	ssize_t size = nmdb_firstkey(db, OUT(buffer));
	for (; size == 1; size = nmdb_nextkey(db, buffer, (size_t)size, OUT(buffer)))
		seen += buffer[0];
	EXPECT(size, -1);
	EXPECT(seen, 'a' + 'b');

	unsigned servers = 0, count = 0;
	uint64_t cache_sets;
	EXPECT(nmdb_stats(db, buffer, 187, &servers, &count), -3);
	EXPECT(nmdb_stats(db, buffer, 188, &servers, &count), 1);
	EXPECT(servers, 1);
	EXPECT(count, 23);
	memcpy(&cache_sets, buffer + 8, 8);
	EXPECT(be64toh(cache_sets), 1);
}

int main(int argc, char **argv)
{
	EXPECT(argc, 3);
	nmdb_t *db = nmdb_init();
	EXPECT(nmdb_get(db, TEXT("a"), OUT(buffer)), -2);
	EXPECT(nmdb_add_tcp_server(db, "127.0.0.1", 65536), 0);
	EXPECT(nmdb_add_sctp_server(db, NULL, 1), 0);
	EXPECT(nmdb_add_rdma_server(db, NULL, 1), 0);
	EXPECT(nmdb_add_tipc_server(NULL, 1), 0);
	if (strcmp(argv[1], "tcp") == 0)
		EXPECT(nmdb_add_tcp_server(db, "localhost", atoi(argv[2])), 1);
	else if (strcmp(argv[1], "udp") == 0)
		EXPECT(nmdb_add_udp_server(db, "127.0.0.1", atoi(argv[2])), 1);
	else
		EXPECT(nmdb_add_unix_server(db, argv[2]), 1);
	values(db);
	counters(db);
	walk_and_stats(db);
	EXPECT(nmdb_free(db), 1);
	return 0;
}
