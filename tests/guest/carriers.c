/* carriers INSTANCE SCTP_PORT RDMA_HOST RDMA_PORT: counts to three through libnmdb, once on each carrier. */
#include <stdio.h>
#include <stdlib.h>

#include <nmdb.h>

static void count(nmdb_t *db, int added)
{
    int64_t total = 0;
    int result = nmdb_incr(db, (const unsigned char *)"count", 5, 1, &total);

    printf("%d %d %d\n", added, result, (int)total);
    nmdb_free(db);
}

int main(int argc, char **argv)
{
    nmdb_t *tipc = nmdb_init(), *sctp = nmdb_init(), *rdma = nmdb_init();

    if (argc != 5)
        return 2;
    count(tipc, nmdb_add_tipc_server(tipc, atoi(argv[1])));
    count(sctp, nmdb_add_sctp_server(sctp, "127.0.0.1", atoi(argv[2])));
    count(rdma, nmdb_add_rdma_server(rdma, argv[3], atoi(argv[4])));
    return 0;
}
