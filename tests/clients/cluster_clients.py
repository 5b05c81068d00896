"""Reads back its own writes until it is killed: cluster_clients.py REDIS_PORT MEMCACHED_PORT."""

import itertools
import sys

import pymemcache
import redis

HOST = "127.0.0.1"
KEYS = [f"key:{number}" for number in range(20)]


def main(redis_port: int, memcached_port: int) -> None:
    cluster = redis.RedisCluster(HOST, redis_port)
    memcached = pymemcache.Client((HOST, memcached_port), default_noreply=False)
    for number in itertools.count():
        value = str(number).encode()
        for key in KEYS:
            assert cluster.set(f"redis:{key}", value)
            try:
                assert memcached.set(key, value)
            except pymemcache.MemcacheServerError:
                # It was under way when its primary died.
                assert memcached.set(key, value)
        assert all(cluster.get(f"redis:{key}") == value for key in KEYS)
        assert memcached.get_many(KEYS) == dict.fromkeys(KEYS, value)
        print("round", number, flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]))
