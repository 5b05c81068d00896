"""redis-py's client-side cache, and its way through Sentinel: REDIS_URL=... redis_py_features.py."""

import os
import time

from redis import Redis
from redis.cache import CacheConfig
from redis.sentinel import Sentinel

URL = os.environ["REDIS_URL"]


def main() -> None:
    writer = Redis.from_url(URL)
    reader = Redis.from_url(URL, protocol=3, cache_config=CacheConfig())
    writer.set("colour", "red")
    assert [reader.get("colour") for _ in range(5)] == [b"red"] * 5
    assert writer.info("commandstats")["cmdstat_get"]["calls"] == 1
    writer.set("colour", "green")
    assert any(reader.get("colour") == b"green" or time.sleep(0.05) for _ in range(600))

    address = {name: writer.get_connection_kwargs()[name] for name in ["host", "port", "password"]}
    login = {"password": address["password"]}
    sentinel = Sentinel([(address["host"], address["port"])], sentinel_kwargs=login, **login)
    assert sentinel.master_for("mymaster").get("colour") == sentinel.slave_for("mymaster").get("colour") == b"green"


if __name__ == "__main__":
    main()
