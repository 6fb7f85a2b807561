"""A Berkeley DB hash, as Perl's DB_File writes it."""

import os
import struct
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

from awl.stores.dbm.files import install, scratch_beside
from awl.stores.dbm.formats import HashFile
from awl.stores.errors import import_driver

db = import_driver("berkeleydb.db", "berkeley")
_WALK_CACHE = 16 << 20


@contextmanager
def _driver_errors() -> Iterator[None]:
    try:
        yield
    except db.DBError as error:
        raise _translated(error) from error


def _translated(error: Exception) -> Exception:
    return ValueError(f"Berkeley DB: {error.args[-1]}")


class BerkeleyFile(HashFile):
    label = "Berkeley DB"
    takes_new_entries = True

    def __init__(self, path: str, write: bool, *, walking: bool = False) -> None:
        _check_size(path)
        with _driver_errors():
            self._db = db.DB()
            if walking:
                self._db.set_cachesize(0, _WALK_CACHE)
            self._db.open(path, dbtype=db.DB_HASH, flags=0 if write else db.DB_RDONLY)

    @classmethod
    def write_new(cls, path: str, mode: int, items: Iterable[tuple[bytes, bytes]]) -> None:
        with scratch_beside(path, mode) as scratch:
            with _driver_errors():
                new = db.DB()
                new.set_cachesize(0, _WALK_CACHE)
                new.open(scratch, dbtype=db.DB_HASH, flags=db.DB_CREATE | db.DB_TRUNCATE)
                try:
                    for key, value in items:
                        new.put(key, value)
                finally:
                    new.close()
            install(scratch, path)

    def get(self, key: bytes) -> bytes | None:
        try:
            value: bytes | None = self._db.get(key)
        except db.DBError as error:
            raise _translated(error) from error
        return value

    def put(self, key: bytes, value: bytes) -> None:
        with _driver_errors():
            self._db.put(key, value)

    def delete(self, key: bytes) -> None:
        with _driver_errors(), suppress(db.DBNotFoundError):
            self._db.delete(key)

    def items(self) -> Iterator[tuple[bytes, bytes]]:
        with _driver_errors():
            yield from iter(self._db.cursor().next, None)

    def count(self) -> int:
        with _driver_errors():
            return int(self._db.stat()["ndata"])

    def close(self) -> None:
        with _driver_errors():
            self._db.close()


def _check_size(path: str) -> None:
    """The library reads a missing page as an empty one, so compare with what the first page says."""
    with open(path, "rb") as file:
        head = file.read(36)
        size = os.fstat(file.fileno()).st_size
    order = "<" if head[12:14] == b"\x61\x15" else ">"
    if len(head) == 36:
        page_size, last_page = struct.unpack(f"{order}20xI8xI", head)
        if size >= (last_page + 1) * page_size:
            return
    raise ValueError("the Berkeley DB file is cut short")
