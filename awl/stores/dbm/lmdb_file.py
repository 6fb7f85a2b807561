"""An LMDB file that several threads and processes share.

A commit syncs the data but not the page that points to it. So a killed process loses nothing,
and a power cut can undo the last commit but cannot damage the file.

A process may have an LMDB file open only once, and may resize its map only between transactions;
so there is one object a file, and one transaction at a time in it. Compaction puts a new file and
a new lock file in place. Every transaction checks for that once it has the lock, and reopens.

The map is the file and room for one transaction, since address space may be limited: a command
that Dovecot runs has 256 MB in all.

LMDB can die of a damaged page, so the head of each page is checked whenever the file is opened, and
each record before a copy or a compaction. No transaction pays for a check. If LMDB reports damage
that came later, the file is closed, so that it is checked before its next use.
"""

from __future__ import annotations

import fcntl
import os
import resource
import shlex
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import lmdb

from awl.stores.base import chunks
from awl.stores.dbm.files import COMPANION, create_like, explained, file_format, install, scratch_beside
from awl.stores.dbm.lmdb_pages import is_damaged
from awl.stores.errors import DamagedStoreError, StoreError

FORMAT_KEY, FORMAT = b"\0format", b"1"
_HEADROOM = 256 << 20  # more than any one transaction writes
_DAMAGE = (lmdb.InvalidError, lmdb.CorruptedError, lmdb.PageNotFoundError)

_files: dict[str, LmdbFile] = {}
_files_lock = threading.Lock()


class LmdbFile:
    @classmethod
    def acquire(cls, path: str, mode: int = 0o600, model: str | None = None) -> LmdbFile:
        """Open the file, or make it like `model`. Each call needs a `release`."""
        path = os.path.realpath(path)
        with _files_lock:
            file = _files.setdefault(path, cls(path))
            file._users += 1
        try:
            with explained(path, lmdb.Error):
                if file_format(path) is None:
                    _create(path, mode, model or path)
            with file.transaction(write=False):
                return file
        except BaseException:
            file.release()
            raise

    def __init__(self, path: str) -> None:
        self.path = path
        self._users = 0
        self._lock = threading.RLock()
        self._env: Any = None
        self._current: Any = None
        self._identity: tuple[int, ...] = ()
        self._page_size = 0
        self._headroom = _headroom()

    def release(self) -> None:
        with _files_lock:
            self._users -= 1
            if self._users:
                return
        with self._lock:
            self._close()

    @contextmanager
    def transaction(self, write: bool) -> Iterator[Any]:
        """Inside a write transaction, another one is the same one."""
        with self._lock:
            if self._current is not None:
                yield self._current
                return
            try:
                transaction = self._begin(write)
                self._current = transaction if write else None
                with transaction:
                    yield transaction
            except _DAMAGE as error:
                self._close()
                raise _damaged(self.path) from error
            except (OSError, lmdb.Error):
                with explained(self.path, lmdb.Error):
                    raise
            finally:
                self._current = None

    def clear_dead_readers(self) -> None:
        """While one is listed, no page that it could see is used again, and the file grows with every write."""
        with self._lock:
            if self._env is not None:
                self._env.reader_check()

    def verify(self) -> None:
        """Look at every record."""
        with self.transaction(write=False):
            if is_damaged(self.path, self._page_size, thorough=True, locked=self._env.flags()["lock"]):
                raise _damaged(self.path)

    def compact(self) -> None:
        """Writers wait until it is done."""
        self.verify()
        with self.transaction(write=True) as old, scratch_beside(self.path) as scratch:
            size = os.path.getsize(self.path) + _headroom()
            with lmdb.open(scratch, subdir=False, lock=False, sync=False, map_size=size) as env:
                for chunk in chunks(old.cursor(), 20_000):
                    with env.begin(write=True) as new:
                        new.cursor().putmulti(chunk, append=True)
            install_lmdb(scratch, self.path)
        with self.transaction(write=False):
            pass  # reopens, which frees the old file's space

    def _begin(self, write: bool) -> Any:
        while True:
            if self._env is None:
                self._open()
            if write:
                self.clear_dead_readers()
            info = self._env.info()
            used = (info["last_pgno"] + 1) * self._page_size
            if used + (self._headroom if write else 0) > info["map_size"]:
                self._remap(used + self._headroom // 4 + (self._headroom if write else 0))
            try:
                transaction = self._env.begin(write=write)
            except lmdb.MapResizedError:
                continue
            except lmdb.ReadonlyError:
                self._close()
                raise PermissionError(0, "Permission denied: cannot write to it, or to its lock file") from None
            except lmdb.PanicError:
                self._close()
                raise
            if self._identify() == self._identity:
                return transaction
            transaction.abort()
            self._close()

    def _remap(self, size: int) -> None:
        try:
            self._env.set_mapsize(size - size % self._page_size)
        except lmdb.Error:
            self._close()  # it has lost its old map too
            raise

    def _identify(self) -> tuple[int, ...]:
        return _inode(self.path), _inode(self.path + "-lock")

    def _open(self) -> None:
        path, lock = self.path, self.path + "-lock"
        if file_format(path) != "lmdb":
            raise StoreError(f"{path}: the file is gone, or is no longer an LMDB file")
        with _folder_lock(path, fcntl.LOCK_SH):
            if _may_write(path):
                create_like(lock, path)
            locking = _may_write(lock)
            writable = locking and _may_write(path)
            env = lmdb.open(path, subdir=False, metasync=False, readahead=False, readonly=not writable, lock=locking)
            self._identity = self._identify()
        try:
            self._page_size = env.stat()["psize"]
            _check(env, path, self._page_size)
            if locking:
                env.reader_check()
        except BaseException:
            env.close()
            raise
        self._env = env

    def _close(self) -> None:
        env, self._env = self._env, None
        if env is not None:
            env.close()

    def _after_fork(self) -> None:
        self._lock = threading.RLock()
        self._current = None
        self._close()


def install_lmdb(scratch: str, path: str) -> None:
    """Put a finished file in place. The old lock file describes the old data, so it goes."""
    with _folder_lock(path, fcntl.LOCK_EX):
        with suppress(FileNotFoundError):
            os.unlink(path + "-lock")
        install(scratch, path)


def _inode(path: str) -> int:
    try:
        return os.stat(path).st_ino
    except OSError:  # if the file is gone, opening it again says so
        return 0


def _headroom() -> int:
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return _HEADROOM if limit == resource.RLIM_INFINITY else min(_HEADROOM, limit // 16)


def _may_write(path: str) -> bool:
    return os.access(path, os.R_OK | os.W_OK, effective_ids=True)


def _create(path: str, mode: int, model: str) -> None:
    """The file appears whole or not at all."""
    with _folder_lock(path, fcntl.LOCK_EX):
        if file_format(path) is None:
            with scratch_beside(path if os.path.exists(path) else model, mode) as scratch:
                with lmdb.open(scratch, subdir=False, lock=False) as env, env.begin(write=True) as new:
                    new.put(FORMAT_KEY, FORMAT)
                with suppress(FileNotFoundError):
                    os.unlink(path + "-lock")  # of a file that was moved aside, and may still be open
                install(scratch, path)


def _damaged(path: str) -> DamagedStoreError:
    file, store = shlex.quote(path), shlex.quote(path.removesuffix(COMPANION))
    return DamagedStoreError(
        f"{path}: the LMDB file is cut short or damaged. Move it aside (mv {file} {file}.damaged), "
        f"then restore a backup if you have one (awl-milter copy --replace BACKUP {store})"
    )


def _check(env: Any, path: str, page_size: int) -> None:
    with env.begin() as transaction:
        if is_damaged(path, page_size, thorough=False, locked=env.flags()["lock"]):
            raise _damaged(path)
        version = transaction.get(FORMAT_KEY)
        if version is None:
            cursor = transaction.cursor()
            if cursor.first() and b"|" not in cursor.key():
                raise StoreError(f"{path}: this LMDB file holds something other than an address list")
        elif version != FORMAT:
            raise StoreError(f"{path}: format {version.decode('latin-1')} needs a newer awl-milter")


@contextmanager
def _folder_lock(path: str, kind: int) -> Iterator[None]:
    """Keeps an opener from pairing a data file with another's lock file."""
    descriptor = os.open(os.path.dirname(path), os.O_RDONLY)
    try:
        fcntl.flock(descriptor, kind)
        yield
    finally:
        os.close(descriptor)


def _reset_in_child() -> None:
    global _files_lock
    _files_lock = threading.Lock()
    for file in _files.values():
        file._after_fork()


os.register_at_fork(after_in_child=_reset_in_child)
