"""Ordinary work with unmodified Python clients: python_clients.py CLIENT PORT [PASSWORD]."""

import sys

import django.conf
import pylibmc
import pymemcache
import redis

HOST = "127.0.0.1"


def use_redis_py(port: int, password: str) -> None:
    for protocol in (2, 3):
        client = redis.Redis(HOST, port, db=2, password=password, protocol=protocol, client_name="web")
        assert client.flushdb() and client.set("a", "1", ex=100) and not client.set("a", "2", nx=True)
        assert client.incrby("a", 4) == 5 and 0 < client.ttl("a") <= 100
        assert client.mget("a", "none") == [b"5", None]
        assert client.hset("h", mapping={"x": 1, "y": 2}) == 2
        assert client.hgetall("h") == {b"x": b"1", b"y": b"2"}
        assert client.pipeline().incr("a").expire("a", 9).execute() == [6, True]
        assert client.mset({f"key:{n}": n for n in range(300)})
        assert len(set(client.scan_iter("key:*", count=20))) == 300
        assert client.info()["db2"]["keys"] == 302 and client.client_info()["name"] == "web"
        assert client.command()["mset"]["step_count"] == 2
        assert client.register_script("return redis.call('get', KEYS[1])")(["a"]) == b"6"
        with client.pipeline() as watcher:
            watcher.watch("a")
            client.incr("a")
            watcher.multi()
            watcher.set("a", "lost")
            try:
                watcher.execute()
            except redis.WatchError:
                pass
        assert client.get("a") == b"7"
        with client.lock("lock", timeout=60) as lock:
            assert not client.lock("lock").acquire(blocking=False)
            assert lock.extend(60) and client.pttl("lock") > 60_000 and lock.reacquire()
        assert not client.exists("lock")


def use_pymemcache(port: int) -> None:
    client = pymemcache.Client((HOST, port), serde=pymemcache.serde.pickle_serde)
    assert client.set("a", {"list": [1]}) and client.get("a") == {"list": [1]}
    assert client.set_many({"n": 1, "t": "x"}) == [] and client.incr("n", 9) == 10
    assert client.append("t", "y") and client.get_many(["t", "none"]) == {"t": "xy"}
    _, token = client.gets("t")
    assert client.cas("t", "z", token) and not client.cas("t", "w", token)
    assert client.touch("t", -1, noreply=False) and client.get("t") is None
    assert client.stats()[b"curr_connections"] >= 1 and client.version()
    assert client.flush_all() and client.get("a") is None


def use_pylibmc(port: int) -> None:
    for binary in (False, True):
        client = pylibmc.Client([f"{HOST}:{port}"], binary=binary, behaviors={"cas": True})
        assert client.flush_all() and client.set("a", [1, "two"], time=100) and not client.add("a", 0)
        assert client.set_multi({"n": 1, "big": "x" * 100_000}, min_compress_len=1000) == []
        assert client.get_multi(["a", "big", "none"]) == {"a": [1, "two"], "big": "x" * 100_000}
        assert client.incr("n", 9) == 10 and client.decr("n", 99) == 0
        _, token = client.gets("a")
        assert client.cas("a", 1, token) and not client.cas("a", 2, token)
        assert client.touch("a", 50) and client.delete("a") and client.get("a") is None
        assert int(client.get_stats()[0][1]["curr_items"]) == 2


def use_django(backend: str, location: str) -> None:
    default = {"BACKEND": f"django.core.cache.backends.{backend}", "LOCATION": location}
    django.conf.settings.configure(CACHES={"default": default})
    from django.core.cache import cache

    cache.set("user", {"name": "Ada"}, 100)
    assert cache.get("user") == {"name": "Ada"} and not cache.add("user", 0) and cache.add("n", 1)
    assert cache.incr("n", 5) == 6 and cache.decr("n") == 5
    assert cache.set_many({"a": 1, "b": [2]}, 100) == []
    assert cache.get_many(["a", "b", "c"]) == {"a": 1, "b": [2]}
    assert cache.touch("a", None) and cache.get_or_set("c", 3) == 3
    cache.delete_many(["a", "b"])
    assert not cache.has_key("a") and not cache.has_key("b")
    cache.clear()
    assert cache.get("user") is None


def main(client: str, port: int, password: str = "") -> None:
    {
        "redis-py": lambda: use_redis_py(port, password),
        "pymemcache": lambda: use_pymemcache(port),
        "pylibmc": lambda: use_pylibmc(port),
        "django-redis": lambda: use_django("redis.RedisCache", f"redis://:{password}@{HOST}:{port}"),
        "django-pymemcache": lambda: use_django("memcached.PyMemcacheCache", f"{HOST}:{port}"),
        "django-pylibmc": lambda: use_django("memcached.PyLibMCCache", f"{HOST}:{port}"),
    }[client]()


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), *sys.argv[3:])
