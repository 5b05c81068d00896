"""A handle of libnmdb. `nmdb.h` says what its functions return."""

import contextlib
import ctypes
import os
import threading
import weakref
from collections.abc import Iterator
from pathlib import Path

# A request or a reply of libnmdb is never longer.
MESSAGE_BYTES_MAX = 65536

_library = ctypes.CDLL(str(Path(__file__).with_name("libnmdb.so")))
_library.nmdb_init.restype = ctypes.c_void_p
_library.nmdb_get.restype = _library.nmdb_cache_get.restype = ctypes.c_ssize_t

Argument = bytes | ctypes.c_char_p | ctypes.c_int | ctypes.c_uint | ctypes.c_size_t | ctypes.c_int64


class Handle:
    """Threads take turns at it. A forked process gets connections of its own."""

    def __init__(self) -> None:
        self._settings: list[tuple[str, tuple[Argument, ...]]] = []
        self._buffer = ctypes.create_string_buffer(MESSAGE_BYTES_MAX)
        # By process, since a fork may happen while another thread has its turn.
        self._locks: dict[int, threading.Lock] = {}
        self._pid = 0

    @contextlib.contextmanager
    def _turn(self) -> Iterator[None]:
        pid = os.getpid()
        with self._locks.get(pid) or self._locks.setdefault(pid, threading.Lock()):
            if self._pid != pid:
                self._open(pid)
            yield

    def _open(self, pid: int) -> None:
        self._pointer = ctypes.c_void_p(_library.nmdb_init())
        free = weakref.finalize(self, _free, self._pointer, pid)
        # Another thread may still be in a call when the interpreter ends.
        free.atexit = False
        if not all(self._call(name, *arguments) for name, arguments in self._settings):
            free()
            raise NetworkError("cannot reach a server from the forked process")
        self._pid = pid

    def _call(self, name: str, *arguments: object) -> int:
        """Bytes are passed as a pointer and a size."""
        passed: list[object] = []
        for argument in arguments:
            passed += [argument, ctypes.c_size_t(len(argument))] if isinstance(argument, bytes) else [argument]
        return int(getattr(_library, f"nmdb_{name}")(self._pointer, *passed))

    def call(self, name: str, *arguments: object) -> int:
        size = sum(len(argument) for argument in arguments if isinstance(argument, bytes))
        if size > MESSAGE_BYTES_MAX:
            raise ValueError(f"a request of {size} bytes exceeds libnmdb's limit of {MESSAGE_BYTES_MAX}")
        with self._turn():
            result = self._call(name, *arguments)
        if result < 0:
            raise NetworkError(f"{name} failed: the server refused it, or did not answer")
        return result

    def set_up(self, name: str, *arguments: Argument) -> bool:
        is_done = self.call(name, *arguments) == 1
        if is_done:
            self._settings.append((name, arguments))
        return is_done

    def read(self, name: str, key: bytes) -> bytes | None:
        with self._turn():
            size = self._call(name, key, self._buffer, ctypes.c_size_t(MESSAGE_BYTES_MAX))
            if size < -1:
                raise NetworkError(f"{name} failed: the server refused it or did not answer, or the value is too large")
            return None if size == -1 else ctypes.string_at(self._buffer, size)


class NetworkError(Exception):
    """The server refused a request, or did not answer it. A write may still have taken effect."""


def _free(pointer: ctypes.c_void_p, pid: int) -> None:
    # A child must not end the connections that its parent goes on using.
    if pid == os.getpid():
        _library.nmdb_free(pointer)
