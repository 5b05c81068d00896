"""The Python client of nmdb, with the classes and methods of the original's binding.

    db = nmdb.DB()
    db.add_tcp_server("127.0.0.1")
    db["colour"] = "green"

`DB` uses the cache and the database, `SyncDB` also waits for the disk, and `Cache` leaves the database out.
"""

import ctypes
import os
import pickle
from typing import Any

from ._library import Handle, NetworkError

__all__ = ["DB", "Cache", "GenericDB", "NetworkError", "SyncDB"]


def _within(number: int, low: int, high: int, what: str) -> int:
    if not low <= number <= high:
        raise OverflowError(f"{what} must be between {low} and {high}, and is {number}")
    return number


class GenericDB:
    """Keys are spread over all servers that are added. A missing key raises `KeyError`."""

    def __init__(self) -> None:
        self._handle = Handle()
        #: If so, keys and values are any objects that pickle takes. If not, they are bytes, or text to be sent as UTF-8.
        self.autopickle = True

    def _add(self, carrier: str, place: str | None = None, port: int | None = None) -> int:
        places = [] if place is None else [ctypes.c_char_p(os.fsencode(place))]
        ports = [] if port is None else [ctypes.c_int(_within(port, -1, 2**31 - 1, "the port"))]
        if not self._handle.set_up(f"add_{carrier}_server", *places, *ports):
            address = ":".join(str(part) for part in (place, port) if part not in (None, -1))
            raise NetworkError(f"cannot add the {carrier} server {address}".rstrip())
        return 1

    def add_tipc_server(self, port: int = -1) -> int:
        return self._add("tipc", port=port)

    def add_tcp_server(self, addr: str, port: int = -1) -> int:
        return self._add("tcp", addr, port)

    def add_udp_server(self, addr: str, port: int = -1) -> int:
        return self._add("udp", addr, port)

    def add_sctp_server(self, addr: str, port: int = -1) -> int:
        return self._add("sctp", addr, port)

    def add_rdma_server(self, addr: str, port: int = -1) -> int:
        return self._add("rdma", addr, port)

    def add_unix_server(self, path: str) -> int:
        return self._add("unix", path)

    def near_cache(self, bytes_max: int, staleness: float = 1.0) -> None:
        """Keeps what is read, or with 0 bytes no longer. No value is ever more than `staleness` seconds out of date."""
        size = ctypes.c_size_t(_within(bytes_max, 0, 2**63, "the size"))
        milliseconds = ctypes.c_uint(_within(int(staleness * 1000), 0, 2**32 - 1, "the staleness in milliseconds"))
        if not self._handle.set_up("near_cache", size, milliseconds):
            raise ValueError("a near cache needs TCP, RDMA or a unix socket to each server")

    def _bytes(self, thing: Any) -> bytes:
        if self.autopickle:
            return pickle.dumps(thing, protocol=pickle.HIGHEST_PROTOCOL)
        return thing.encode() if isinstance(thing, str) else bytes(memoryview(thing))

    def _get(self, name: str, key: Any) -> Any:
        value = self._handle.read(name, self._bytes(key))
        if value is None:
            raise KeyError(key)
        return pickle.loads(value) if self.autopickle else value

    def _write(self, name: str, key: Any, *values: Any) -> int:
        result = self._handle.call(name, *map(self._bytes, (key, *values)))
        if result == 0:
            raise KeyError(key)
        return result

    def _incr(self, name: str, key: Any, increment: int) -> int:
        delta, total = ctypes.c_int64(_within(increment, -(2**63), 2**63 - 1, "the increment")), ctypes.c_int64()
        result = self._handle.call(name, self._bytes(key), delta, ctypes.byref(total))
        if result == 0:
            raise KeyError(key)
        if result == 1:
            raise TypeError("the value must be a decimal number that ends in a NUL byte")
        return total.value

    def normal_get(self, key: Any) -> Any:
        return self._get("get", key)

    def cache_get(self, key: Any) -> Any:
        return self._get("cache_get", key)

    def normal_set(self, key: Any, val: Any) -> int:
        return self._write("set", key, val)

    def cache_set(self, key: Any, val: Any) -> int:
        return self._write("cache_set", key, val)

    def set_sync(self, key: Any, val: Any) -> int:
        return self._write("set_sync", key, val)

    def normal_delete(self, key: Any) -> int:
        """It is not told whether the key existed, and so raises no `KeyError`."""
        return self._write("del", key)

    def cache_delete(self, key: Any) -> int:
        return self._write("cache_del", key)

    def delete_sync(self, key: Any) -> int:
        return self._write("del_sync", key)

    def normal_cas(self, key: Any, oldval: Any, newval: Any) -> int:
        """Returns 2 if the value was `oldval` and is now `newval`, and 1 if it is another."""
        return self._write("cas", key, oldval, newval)

    def cache_cas(self, key: Any, oldval: Any, newval: Any) -> int:
        return self._write("cache_cas", key, oldval, newval)

    def normal_incr(self, key: Any, increment: int = 1) -> int:
        """Returns the sum. The value must have been set without `autopickle`, such as to `b"10\\0"`."""
        return self._incr("incr", key, increment)

    def cache_incr(self, key: Any, increment: int = 1) -> int:
        return self._incr("cache_incr", key, increment)

    get, set, delete, cas, incr = normal_get, normal_set, normal_delete, normal_cas, normal_incr

    def __getitem__(self, key: Any) -> Any:
        return self.get(key)

    def __setitem__(self, key: Any, val: Any) -> None:
        self.set(key, val)

    def __delitem__(self, key: Any) -> None:
        self.delete(key)

    def __contains__(self, key: Any) -> bool:
        try:
            self.get(key)
        except KeyError:
            return False
        return True

    def has_key(self, key: Any) -> bool:
        return key in self

    # Python would otherwise iterate by asking for the keys 0, 1, 2 and so on.
    __iter__ = None


class DB(GenericDB):
    """A write returns once it would survive a killed server."""


class SyncDB(GenericDB):
    """A set or a delete returns once it is on the disk."""

    set, delete = GenericDB.set_sync, GenericDB.delete_sync


class Cache(GenericDB):
    """Only the server's cache is used."""

    get, set, delete = GenericDB.cache_get, GenericDB.cache_set, GenericDB.cache_delete
    cas, incr = GenericDB.cache_cas, GenericDB.cache_incr
