/*
 * The C client of nmdb. Programs built for nmdb 0.23 run with it unchanged.
 *
 * Calls block for at most 30 seconds and reconnect by themselves. A write that
 * fails may still have taken effect. One handle serves one thread at a time.
 *
 * A function named cache_* leaves the database out. One named *_sync returns
 * when the write is on the disk; the other writes, when it would survive a
 * killed server.
 */
#ifndef NMDB_H
#define NMDB_H

#include <stdint.h>
#include <sys/types.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef struct nmdb_conn nmdb_t;

/* Makes a handle with no servers. */
nmdb_t *nmdb_init(void);

/* Closes the connections and frees the handle. Returns 1. */
int nmdb_free(nmdb_t *db);

/*
 * Each adds a server and returns 1, or 0 on failure. Keys are spread over all
 * servers of a handle, whatever the order of adding. A negative instance means
 * 10, and a negative port 26010.
 */
int nmdb_add_tipc_server(nmdb_t *db, int instance);
int nmdb_add_tcp_server(nmdb_t *db, const char *host, int port);
int nmdb_add_udp_server(nmdb_t *db, const char *host, int port);
int nmdb_add_sctp_server(nmdb_t *db, const char *host, int port);
int nmdb_add_rdma_server(nmdb_t *db, const char *host, int port);
int nmdb_add_unix_server(nmdb_t *db, const char *path);

/*
 * Has nmdb_get keep up to bytes_max bytes of what it reads, or nothing with 0,
 * as at first. The servers tell when a key changes. A handle always reads its
 * own writes, and whatever fails, never a value that was replaced more than
 * staleness_ms ago. Returns 1, or 0 if a server is reached by datagrams.
 */
int nmdb_near_cache(nmdb_t *db, size_t bytes_max, unsigned int staleness_ms);

/* The value's size; -1 if the key is missing; -2 on error or if it doesn't fit. */
ssize_t nmdb_get(nmdb_t *db, const unsigned char *key, size_t key_size,
                 unsigned char *value, size_t capacity);
ssize_t nmdb_cache_get(nmdb_t *db, const unsigned char *key, size_t key_size,
                       unsigned char *value, size_t capacity);

/* 1, or -1 on error. */
int nmdb_set(nmdb_t *db, const unsigned char *key, size_t key_size,
             const unsigned char *value, size_t value_size);
int nmdb_set_sync(nmdb_t *db, const unsigned char *key, size_t key_size,
                  const unsigned char *value, size_t value_size);
int nmdb_cache_set(nmdb_t *db, const unsigned char *key, size_t key_size,
                   const unsigned char *value, size_t value_size);

/* 1; 0 if the key is missing (which nmdb_del doesn't check); -1 on error. */
int nmdb_del(nmdb_t *db, const unsigned char *key, size_t key_size);
int nmdb_del_sync(nmdb_t *db, const unsigned char *key, size_t key_size);
int nmdb_cache_del(nmdb_t *db, const unsigned char *key, size_t key_size);

/* 2 if swapped; 1 if the value differs; 0 if the key is missing; -1 on error. */
int nmdb_cas(nmdb_t *db, const unsigned char *key, size_t key_size,
             const unsigned char *old_value, size_t old_size,
             const unsigned char *new_value, size_t new_size);
int nmdb_cache_cas(nmdb_t *db, const unsigned char *key, size_t key_size,
                   const unsigned char *old_value, size_t old_size,
                   const unsigned char *new_value, size_t new_size);

/*
 * Adds to a decimal number that ends in a NUL byte. Returns 2, and puts the sum
 * in result unless that is NULL; 1 if the value doesn't end in NUL; 0 if the
 * key is missing; -1 on error.
 */
int nmdb_incr(nmdb_t *db, const unsigned char *key, size_t key_size,
              int64_t delta, int64_t *result);
int nmdb_cache_incr(nmdb_t *db, const unsigned char *key, size_t key_size,
                    int64_t delta, int64_t *result);

/*
 * Walk the stored keys of a handle's only server. They return the key's size;
 * -1 at the end; -2 on error or if it doesn't fit. key and next may overlap.
 */
ssize_t nmdb_firstkey(nmdb_t *db, unsigned char *key, size_t capacity);
ssize_t nmdb_nextkey(nmdb_t *db, const unsigned char *key, size_t key_size,
                     unsigned char *next, size_t capacity);

/*
 * Writes, for each server, *counters big-endian 64-bit numbers and 4 bytes of
 * padding. Returns 1; -1 if a reply is bad; -2 if a server can't be reached;
 * -3 if they don't fit; -4 if the servers' numbers of counters differ.
 */
int nmdb_stats(nmdb_t *db, unsigned char *buffer, size_t capacity,
               unsigned int *servers, unsigned int *counters);

#ifdef __cplusplus
}
#endif

#endif
