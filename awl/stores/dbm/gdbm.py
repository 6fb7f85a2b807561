"""A GDBM file, through the system's libgdbm: many Python builds lack `dbm.gnu`."""

import ctypes
import ctypes.util
import functools
import os
from collections.abc import Iterator

from awl.stores.dbm.formats import HashFile

_READER, _WRITER, _NO_MMAP = 0, 1, 0x80
_ITEM_NOT_FOUND = 15


class _Datum(ctypes.Structure):
    _fields_ = (("data", ctypes.c_void_p), ("size", ctypes.c_int))


@functools.cache
def _library() -> ctypes.CDLL:
    name = ctypes.util.find_library("gdbm")
    if name is None:
        raise ValueError("reading a GDBM file needs libgdbm (on Debian: apt install libgdbm6)")
    library = ctypes.CDLL(name)
    handle, number = ctypes.c_void_p, ctypes.c_int
    for function, result, arguments in (
        ("gdbm_open", handle, [ctypes.c_char_p, number, number, number, handle]),
        ("gdbm_close", number, [handle]),
        ("gdbm_fetch", _Datum, [handle, _Datum]),
        ("gdbm_delete", number, [handle, _Datum]),
        ("gdbm_firstkey", _Datum, [handle]),
        ("gdbm_nextkey", _Datum, [handle, _Datum]),
        ("gdbm_errno_location", ctypes.POINTER(number), []),
        ("gdbm_strerror", ctypes.c_char_p, [number]),
        ("free", None, [handle]),
    ):
        getattr(library, function).restype = result
        getattr(library, function).argtypes = arguments
    return library


def _datum(value: bytes) -> _Datum:
    return _Datum(ctypes.cast(ctypes.c_char_p(value), ctypes.c_void_p), len(value))


class GdbmFile(HashFile):
    label = "GDBM"

    def __init__(self, path: str, write: bool, *, walking: bool = False) -> None:
        self._lib = _library()
        self._file = self._lib.gdbm_open(os.fsencode(path), 0, (_WRITER if write else _READER) | _NO_MMAP, 0, None)
        if not self._file:
            self._raise_unless(None)

    def get(self, key: bytes) -> bytes | None:
        return self._take(self._lib.gdbm_fetch(self._file, _datum(key)))

    def delete(self, key: bytes) -> None:
        if self._lib.gdbm_delete(self._file, _datum(key)):
            self._raise_unless(_ITEM_NOT_FOUND)

    def items(self) -> Iterator[tuple[bytes, bytes]]:
        key = self._take(self._lib.gdbm_firstkey(self._file))
        while key is not None:
            yield key, self.get(key) or b""
            key = self._take(self._lib.gdbm_nextkey(self._file, _datum(key)))

    def close(self) -> None:
        self._lib.gdbm_close(self._file)

    def _take(self, datum: _Datum) -> bytes | None:
        if not datum.data:
            self._raise_unless(_ITEM_NOT_FOUND)
            return None
        value = ctypes.string_at(datum.data, datum.size)
        self._lib.free(datum.data)
        return value

    def _raise_unless(self, harmless: int | None) -> None:
        code = self._lib.gdbm_errno_location()[0]
        if harmless is None or code not in (0, harmless):
            cause = self._lib.gdbm_strerror(code).decode()
            raise ValueError(f"the GDBM file is unusable, damaged or cut short: {cause}")
