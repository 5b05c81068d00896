"""The Python package, as pip has installed it, against a server on the port that is given."""

import os
import pickle
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import nmdb
import pytest

PORT = int(sys.argv[1])


def connect(kind, autopickle=True):
    db = kind()
    db.autopickle = autopickle
    assert db.add_tcp_server("127.0.0.1", PORT) == 1
    return db


for kind in (nmdb.DB, nmdb.SyncDB, nmdb.Cache):
    db, key = connect(kind), (kind.__name__, 1)
    assert key not in db
    db[key] = {"colours": ["grün", None]}
    assert db.has_key(key) and db[key] == {"colours": ["grün", None]}
    assert (db.set(key, 1), db.cas(key, 2, 3), db.cas(key, 1, 3), db.get(key)) == (1, 1, 2, 3)
    pytest.raises(TypeError, db.incr, key)
    del db[key]
    for call, arguments in ((db.get, ()), (db.cas, (1, 2)), (db.incr, ()), (db.delete_sync, ())):
        assert pytest.raises(KeyError, call, key, *arguments).value.args == (key,)

db, raw = connect(nmdb.DB), connect(nmdb.DB, autopickle=False)
db["stored"] = "kept"
db.cache_set("stored", "scratch")
assert (db["stored"], db.cache_delete("stored"), db["stored"]) == ("scratch", 1, "kept")
assert pickle.loads(raw[pickle.dumps("stored", -1)]) == "kept"
raw["é"] = bytearray(b"\0\xff")
assert raw["é".encode()] == b"\0\xff"
pytest.raises(TypeError, raw.set, 5, b"")
pytest.raises(ValueError, raw.set, "large", bytes(70_000))
pytest.raises(OverflowError, raw.incr, "count", 2**63)
pytest.raises(nmdb.NetworkError, nmdb.DB().get, "no server")
pytest.raises(nmdb.NetworkError, nmdb.DB().add_unix_server, os.path.join(os.path.dirname(__file__), "absent"))

# Threads and a forked process use one object at once.
raw["count"] = b"0\0"
child = os.fork()
with ThreadPoolExecutor(4) as pool:
    sums = set(pool.map(lambda _: raw.incr("count"), range(200)))
if child == 0:
    os._exit(len(sums) != 200)
assert (os.waitpid(child, 0)[1], len(sums), raw.incr("count", -400)) == (0, 200, 0)

db.near_cache(1 << 20, staleness=3600)
assert db["stored"] == db["stored"] == "kept"
connect(nmdb.DB)["stored"] = "changed"
deadline = time.monotonic() + 30
while db["stored"] != "changed":
    assert time.monotonic() < deadline
